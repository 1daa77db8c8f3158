# An operator that is a service. As a native sidecar (Kubernetes 1.29), the proxy starts before it and stops after it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shout
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: shout }
  template:
    metadata:
      labels: { app.kubernetes.io/name: shout, prober-client: "true" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: proxy
          image: prober:0.1.0
          restartPolicy: Always
          command:
            - prober-sidecar
            - proxy
            - --pipeline=chat
            - --run=live
            - --operator=shout
            - --input=messages
            - --listen=0.0.0.0:8080
            - --upstream=http://127.0.0.1:8081
            - --metrics=0.0.0.0:7435
            - --wait-for-collector
          env:
            - { name: PROBER_COLLECTOR, value: "http://prober-collector:7433" }
            - { name: PROBER_TOKEN_FILE, value: /etc/prober/token }
            - { name: PROBER_SPOOL, value: /scratch/spool }
            - { name: PROBER_LOG_FORMAT, value: json }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 7435 }
          startupProbe:
            tcpSocket: { port: 8080 }
            periodSeconds: 1
            failureThreshold: 30
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: token, mountPath: /etc/prober, readOnly: true }
            - { name: scratch, mountPath: /scratch }
      containers:
        - name: service
          image: python:3.13-slim
          command: [python3, /example/shout.py, "127.0.0.1:8081"]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: files, mountPath: /example, readOnly: true }
      volumes:
        - { name: scratch, emptyDir: {} }
        - name: token
          secret: { secretName: prober-capture-token, defaultMode: 288 } # 0440
        - name: files
          configMap: { name: example-files }
---
apiVersion: v1
kind: Service
metadata:
  name: shout
spec:
  selector: { app.kubernetes.io/name: shout }
  ports:
    - { name: http, port: 80, targetPort: 8080 }
