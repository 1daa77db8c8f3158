apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../collector
  - wrap-job.yaml
  - replay-deployment.yaml
  - proxy-deployment.yaml
configMapGenerator:
  - name: example-files
    files: [requests.log, shout.py]
