# A stack to look at, on one machine: docker compose -f deploy/compose/compose.yaml up --build
# Nothing here asks for a password, so every port is published on loopback only.
name: prober

services:
  collector:
    image: prober:0.1.0
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    environment:
      PROBER_INSECURE: "true"
      PROBER_ALLOW_HOST: collector
      PROBER_RETAIN_FOR: 1d
      PROBER_TRACE_URL: http://localhost:16686/trace/{trace_id}
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: http://jaeger:4318/v1/traces
    ports:
      - 127.0.0.1:7433:7433
      - 127.0.0.1:7434:7434
    volumes:
      - store:/var/lib/prober

  pipeline:
    image: prober:0.1.0
    pull_policy: never
    init: true
    command: [bash, /example/pipeline.sh]
    environment:
      PROBER_COLLECTOR: http://collector:7433
      PROBER_PIPELINE: web
      PROBER_SPOOL: /var/lib/prober/spool
      METRICS_ADDRESS: 0.0.0.0:7435
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: http://jaeger:4318/v1/traces
    volumes:
      - ./pipeline.sh:/example/pipeline.sh:ro
    depends_on:
      - collector

  jaeger:
    image: jaegertracing/jaeger:2.10.0
    ports:
      - 127.0.0.1:16686:16686

  prometheus:
    image: prom/prometheus:v3.5.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yaml:/etc/prometheus/alerts.yaml:ro

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/prober.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana-datasources.yaml:/etc/grafana/provisioning/datasources/prober.yaml:ro
      - ./grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/prober.yaml:ro
      - ../monitoring/dashboard.json:/etc/grafana/dashboards/prober.json:ro

volumes:
  store: {}
