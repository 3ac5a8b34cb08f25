# The demo: `docker compose up --build`, then see docs/stack.md.
# Nothing here asks for a password, so every port stays on 127.0.0.1.
name: stageline

services:
  shop:
    build: .
    command:
      - -addr=0.0.0.0:8080
      - -inventory=http://inventory:8081
      - -traffic
      - -open-viewer
      - -jaeger=http://localhost:16686 # for links, which the browser opens
    environment:
      OTEL_SERVICE_NAME: shop # the same as its Prometheus job, so that alerts can link to its traces
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318
      OTEL_TRACES_SAMPLER: parentbased_traceidratio
      OTEL_TRACES_SAMPLER_ARG: ${SAMPLE_RATIO:-1}
    ports:
      - 127.0.0.1:8080:8080
    # Compose stops services in reverse order, so the last spans still reach Jaeger.
    depends_on: [inventory, jaeger]
    stop_grace_period: 30s # the shop may take 25s; the default would kill it after 10s

  inventory:
    build: .
    command:
      - -only-inventory
      - -addr=0.0.0.0:8081
    environment:
      OTEL_SERVICE_NAME: inventory
      OTEL_EXPORTER_OTLP_ENDPOINT: http://jaeger:4318
    depends_on: [jaeger]
    stop_grace_period: 30s

  jaeger:
    # 2.21 removed the search API that Grafana's data source calls.
    image: jaegertracing/jaeger:2.20.0
    command:
      - --config=/etc/jaeger/config.yaml
    volumes:
      - ./deploy/jaeger/config.yaml:/etc/jaeger/config.yaml:ro
    ports:
      - 127.0.0.1:16686:16686

  prometheus:
    image: prom/prometheus:v3.13.5
    command:
      # A command replaces the image's own, so the first two have to be repeated.
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --enable-feature=exemplar-storage
      - --web.external-url=http://localhost:9090
    volumes:
      - ./deploy/prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./dashboards/prometheus/rules.yml:/etc/prometheus/rules.yml:ro
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:13.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/stageline/dashboards/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./deploy/grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./dashboards/grafana/alerting:/etc/grafana/provisioning/alerting:ro
      - ./dashboards/grafana/dashboards:/etc/stageline/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000
    depends_on: [prometheus, jaeger]
