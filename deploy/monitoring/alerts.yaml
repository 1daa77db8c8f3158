groups:
  - name: prober
    rules:
      - alert: ProberCollectorDown
        expr: absent(up{job="prober-collector"} == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No Prober collector is answering.
          description: Pipelines keep running, and their sidecars spool until the spool is full. Read the collector's log.

      - alert: ProberNotStoring
        expr: prober_storing == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The collector at {{ $labels.instance }} is up, but stores no records."
          description: Its disk is full, failing or hung, and its log says which. Sidecars spool until the spool is full.

      # In both gap rules, the second term sees a counter that is above zero when it is first scraped.
      - alert: ProberRecordsLost
        expr: >-
          increase(prober_gap_records_total[15m]) > 0
          or (prober_gap_records_total > 0 unless prober_gap_records_total offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "Records of {{ $labels.pipeline }}/{{ $labels.operator }} were not captured."
          description: Answers that touch them are incomplete. Look for a full spool, or a record over the size limit.

      - alert: ProberSidecarDropping
        expr: >-
          increase(prober_sidecar_gap_records_total[15m]) > 0
          or (prober_sidecar_gap_records_total > 0 unless prober_sidecar_gap_records_total offset 15m)
        labels: { severity: warning }
        annotations:
          summary: "The sidecar at {{ $labels.instance }} is dropping records."
          description: Restore its path to the collector, or give it a larger --spool-size.

      - alert: ProberSpoolFilling
        expr: prober_spool_bytes > 256 * 1024 * 1024
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The sidecar at {{ $labels.instance }} holds over 256 MiB that it has not delivered."
          description: The collector is unreachable, refusing or slow. Records are dropped once the spool is full.

      - alert: ProberIngestLagging
        expr: histogram_quantile(0.99, sum by (le) (rate(prober_ingest_lag_seconds_bucket[5m]))) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Records take over 10 s to reach the store.
          description: Check the collector's disk and CPU, and that the sidecars' clocks agree with its clock.

      - alert: ProberDiskFilling
        expr: predict_linear(prober_disk_free_bytes[1h], 4 * 3600) < 0 or prober_disk_free_bytes < 2 * 1024 * 1024 * 1024
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "The disk of the collector at {{ $labels.instance }} is nearly full, or will be within four hours."
          description: Below --min-free-disk it refuses captures. Lower --retain-for or --retain-size, or grow the disk.

      - alert: ProberReplaysFailing
        expr: >-
          sum by (pipeline, operator) (rate(prober_replays_total{result!="succeeded"}[15m]))
          / sum by (pipeline, operator) (rate(prober_replays_total[15m])) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Most replays of {{ $labels.pipeline }}/{{ $labels.operator }} fail."
          description: Answers that cross it are incomplete. Their warnings quote the cause.
