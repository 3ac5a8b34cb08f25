apiVersion: 1
datasources:
  - name: Jaeger
    uid: jaeger
    type: jaeger
    access: proxy
    url: http://jaeger:16686
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 5s # the scrape interval, on which Grafana bases its rate windows
      # Prometheus evaluates the same alerts as Grafana; do not list each twice.
      manageAlerts: false
      exemplarTraceIdDestinations:
        # Opened by the browser, and needs no login. Grafana reads $$ as one $.
        # A link through the Jaeger data source would open an empty page.
        - name: trace_id
          url: http://localhost:16686/trace/$${__value.raw}
          urlDisplayLabel: Open in Jaeger
