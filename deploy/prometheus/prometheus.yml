global:
  # Quick, so that the demo answers at once. Grafana's timeInterval must match.
  scrape_interval: 5s
  evaluation_interval: 5s
  scrape_native_histograms: true
  # Without this, the line above drops the _bucket and _count series that the
  # dashboards and alerts read.
  always_scrape_classic_histograms: true

rule_files:
  - /etc/prometheus/rules.yml

# Each job is named after its OTEL_SERVICE_NAME: links to Jaeger rely on that.
scrape_configs:
  - job_name: shop
    static_configs:
      - targets: ["shop:8080"]
  - job_name: inventory
    static_configs:
      - targets: ["inventory:8081"]
