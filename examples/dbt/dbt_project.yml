name: bikes
profile: bikes
flags:
  send_anonymous_usage_stats: false
seeds:
  bikes:
    raw_tariffs:
      +column_types:
        per_minute: decimal(6, 2)
models:
  bikes:
    +materialized: table
    staging:
      +materialized: view
