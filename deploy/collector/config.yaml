# An OpenTelemetry Collector between many replicas and the backends; see
# docs/stack.md. It keeps no state, so any number can share one address.
# The compose stack does not use it.
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: 0.0.0.0:4317
      http:
        endpoint: 0.0.0.0:4318

processors:
  # Refuses data rather than run out of memory. Replicas retry for a while, and
  # then count the spans as lost.
  memory_limiter:
    check_interval: 1s
    limit_percentage: 80
    spike_limit_percentage: 20
  batch:
    send_batch_size: 2048
    send_batch_max_size: 2048

exporters:
  otlphttp/jaeger:
    endpoint: http://jaeger:4318
  # Only for services that push metrics. Prometheus needs --web.enable-otlp-receiver.
  otlphttp/prometheus:
    endpoint: http://prometheus:9090/api/v1/otlp

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter, batch]
      exporters: [otlphttp/jaeger]
    metrics:
      receivers: [otlp]
      processors: [memory_limiter, batch]
      exporters: [otlphttp/prometheus]
