apiVersion: v1
kind: Service
metadata:
  name: prober-collector
  labels: { app.kubernetes.io/name: prober-collector }
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: prober-collector }
  ports:
    - { name: grpc, port: 7433, targetPort: grpc, appProtocol: grpc }
    - { name: http, port: 7434, targetPort: http }
