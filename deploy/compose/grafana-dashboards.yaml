apiVersion: 1
providers:
  - name: prober
    type: file
    options:
      path: /etc/grafana/dashboards
