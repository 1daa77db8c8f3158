apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  - network-policy.yaml
# No token ships with these files. Make yours first: deploy/make-tokens.sh deploy/kubernetes/collector/secrets
secretGenerator:
  - name: prober-tokens
    files: [secrets/tokens.toml]
  - name: prober-capture-token
    files: [token=secrets/capture.token]
