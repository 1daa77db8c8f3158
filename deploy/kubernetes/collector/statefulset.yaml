apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: prober-collector
spec:
  # A collector owns its store: a second replica would hold other records, not a copy.
  replicas: 1
  serviceName: prober-collector
  selector:
    matchLabels: { app.kubernetes.io/name: prober-collector }
  template:
    metadata:
      labels: { app.kubernetes.io/name: prober-collector }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: collector
          image: prober:0.1.0
          command:
            - prober-collector
            - --listen=0.0.0.0:7433
            - --http=0.0.0.0:7434
            - --data=/var/lib/prober/data
            - --tokens=/etc/prober/tokens.toml
            - --retain-for=14d
            - --retain-size=40GiB
            - --log-format=json
          ports:
            - { name: grpc, containerPort: 7433 }
            - { name: http, containerPort: 7434 }
          # After a crash, the store replays its log before the port opens.
          startupProbe:
            grpc: { port: 7433, service: liveness }
            periodSeconds: 2
            failureThreshold: 150
          # On a full disk it stores nothing, but must stay reachable so that runs can be deleted.
          readinessProbe:
            grpc: { port: 7433, service: prober.v1.ProvenanceService }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            grpc: { port: 7433, service: liveness }
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: store, mountPath: /var/lib/prober }
            - { name: tokens, mountPath: /etc/prober, readOnly: true }
      volumes:
        - name: tokens
          secret: { secretName: prober-tokens, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
