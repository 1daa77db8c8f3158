# For `promtool test rules`: half an hour in which everything goes wrong, and one in which nothing does.
rule_files: [../../deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="prober-collector"}', values: 0x30 }
      - { series: prober_storing, values: 0x30 }
      - { series: 'prober_gap_records_total{operator="rising"}', values: 0+1x30 }
      - { series: 'prober_gap_records_total{operator="new"}', values: _x25 7x5 }
      - { series: prober_sidecar_gap_records_total, values: 0+1x30 }
      - { series: prober_spool_bytes, values: 300000000x30 }
      - { series: 'prober_ingest_lag_seconds_bucket{le="10"}', values: 0x30 }
      - { series: 'prober_ingest_lag_seconds_bucket{le="60"}', values: 0+10x30 }
      - { series: 'prober_ingest_lag_seconds_bucket{le="+Inf"}', values: 0+10x30 }
      - { series: prober_disk_free_bytes, values: 90000000000-1000000000x30 }
      - { series: 'prober_replays_total{result="succeeded"}', values: 0+1x30 }
      - { series: 'prober_replays_total{result="failed"}', values: 0+2x30 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="ProberCollectorDown"}', value: 1 }
          - { labels: '{alertname="ProberNotStoring"}', value: 1 }
          - { labels: '{alertname="ProberRecordsLost"}', value: 2 }
          - { labels: '{alertname="ProberSidecarDropping"}', value: 1 }
          - { labels: '{alertname="ProberSpoolFilling"}', value: 1 }
          - { labels: '{alertname="ProberIngestLagging"}', value: 1 }
          - { labels: '{alertname="ProberDiskFilling"}', value: 1 }
          - { labels: '{alertname="ProberReplaysFailing"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'up{job="prober-collector"}', values: 1x30 }
      - { series: prober_storing, values: 1x30 }
      - { series: 'prober_gap_records_total{operator="long ago"}', values: 7x30 }
      - { series: prober_sidecar_gap_records_total, values: 0x30 }
      - { series: prober_spool_bytes, values: 1000000x30 }
      - { series: 'prober_ingest_lag_seconds_bucket{le="1"}', values: 0+10x30 }
      - { series: 'prober_ingest_lag_seconds_bucket{le="+Inf"}', values: 0+10x30 }
      - { series: prober_disk_free_bytes, values: 90000000000-1000000x30 }
      - { series: 'prober_replays_total{result="succeeded"}', values: 0+9x30 }
      - { series: 'prober_replays_total{result="failed"}', values: 0+1x30 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 30m, exp_samples: [] }
