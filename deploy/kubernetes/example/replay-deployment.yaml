# Serves replays of the Job's operator after the Job is gone. Its image and command must be the Job's.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: errors-replay
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: errors-replay }
  template:
    metadata:
      labels: { app.kubernetes.io/name: errors-replay, prober-client: "true" }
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
        - name: install-sidecar
          image: prober:0.1.0
          command: [cp, /usr/local/bin/prober-sidecar, /opt/prober/]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: sidecar, mountPath: /opt/prober }
      containers:
        - name: operator
          image: busybox:1.37
          command: [/opt/prober/prober-sidecar, replay, --pipeline=web, --operator=errors, --, grep, status=5]
          env:
            - { name: PROBER_COLLECTOR, value: "http://prober-collector:7433" }
            - { name: PROBER_TOKEN_FILE, value: /etc/prober/token }
            - { name: TMPDIR, value: /scratch }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: sidecar, mountPath: /opt/prober, readOnly: true }
            - { name: token, mountPath: /etc/prober, readOnly: true }
            - { name: scratch, mountPath: /scratch }
      volumes:
        - { name: sidecar, emptyDir: {} }
        - { name: scratch, emptyDir: {} }
        - name: token
          secret: { secretName: prober-capture-token, defaultMode: 288 } # 0440
