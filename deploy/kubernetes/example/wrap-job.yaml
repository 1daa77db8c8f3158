# An operator in an image that knows nothing of Prober: an init container puts the sidecar beside it.
apiVersion: batch/v1
kind: Job
metadata:
  name: errors
spec:
  template:
    metadata:
      labels: { app.kubernetes.io/name: errors, prober-client: "true" }
    spec:
      restartPolicy: Never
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
          # With a partition, a retry of the Job does not double its records.
          # The spool goes with the pod, so the sidecar waits for a collector that is down.
          command:
            - sh
            - -c
            - >-
              exec /opt/prober/prober-sidecar wrap --pipeline web --operator errors --input requests
              --partition all --wait-for-collector --flush-deadline 5m -- grep status=5 < /example/requests.log
          env:
            - { name: PROBER_COLLECTOR, value: "http://prober-collector:7433" }
            - { name: PROBER_TOKEN_FILE, value: /etc/prober/token }
            - { name: PROBER_SPOOL, value: /scratch/spool }
            - { name: TMPDIR, value: /scratch }
            - name: PROBER_RUN
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['batch.kubernetes.io/controller-uid']" }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: sidecar, mountPath: /opt/prober, readOnly: true }
            - { name: token, mountPath: /etc/prober, readOnly: true }
            - { name: files, mountPath: /example, readOnly: true }
            - { name: scratch, mountPath: /scratch }
      volumes:
        - { name: sidecar, emptyDir: {} }
        - { name: scratch, emptyDir: {} }
        - name: token
          secret: { secretName: prober-capture-token, defaultMode: 288 } # 0440
        - name: files
          configMap: { name: example-files }
