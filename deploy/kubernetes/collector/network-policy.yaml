apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: prober-collector
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: prober-collector }
  policyTypes: [Ingress]
  ingress:
    # Sidecars and clients in this namespace. The collector never dials them, so they need no open port.
    - from:
        - podSelector:
            matchLabels: { prober-client: "true" }
      ports:
        - { protocol: TCP, port: 7433 }
    # Prometheus.
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports:
        - { protocol: TCP, port: 7434 }
