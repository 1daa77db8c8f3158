global:
  scrape_interval: 5s
rule_files:
  - alerts.yaml
scrape_configs:
  - job_name: prober-collector
    static_configs:
      - targets: ["collector:7434"]
  - job_name: prober-sidecar
    static_configs:
      - targets: ["pipeline:7435"]
