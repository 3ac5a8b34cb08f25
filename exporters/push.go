package exporters

import (
	"context"
	"fmt"
	"os"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	bridge "go.opentelemetry.io/contrib/bridges/prometheus"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdoutmetric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/resource"
)

// newMeterProvider pushes the registry's series, and returns nil unless
// OTEL_METRICS_EXPORTER asks: an endpoint alone may well be a Jaeger, which
// takes no metrics.
func newMeterProvider(ctx context.Context, e *env, res *resource.Resource, reg prometheus.Gatherer) (*sdkmetric.MeterProvider, error) {
	names, _ := e.exporters("METRICS", "prometheus")
	var exporters []sdkmetric.Exporter
	for _, name := range names {
		if name == "prometheus" {
			continue // MetricsHandler is always there
		}
		exporter, err := newMetricExporter(ctx, e, name)
		if err != nil {
			return nil, err
		}
		exporters = append(exporters, exporter)
	}
	if exporters == nil {
		return nil, nil
	}
	opts := []sdkmetric.Option{sdkmetric.WithResource(res)}
	for _, exporter := range exporters {
		producer := bridge.NewMetricProducer(bridge.WithGatherer(classicOnly{reg}))
		opts = append(opts, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter, sdkmetric.WithProducer(producer))))
	}
	return sdkmetric.NewMeterProvider(opts...), nil
}

func newMetricExporter(ctx context.Context, e *env, name string) (exporter sdkmetric.Exporter, err error) {
	var to destination
	if name == "otlp" {
		if to, err = e.otlp("METRICS"); err != nil {
			return nil, err
		}
	}
	switch {
	case name == "console":
		exporter, err = stdoutmetric.New(stdoutmetric.WithWriter(os.Stdout))
	case to.grpc():
		exporter, err = otlpmetricgrpc.New(ctx, otlpmetricgrpc.WithRetry(otlpmetricgrpc.RetryConfig(retry)))
	default:
		exporter, err = otlpmetrichttp.New(ctx, otlpmetrichttp.WithRetry(otlpmetrichttp.RetryConfig(retry)))
	}
	if err != nil {
		return nil, fmt.Errorf("stageline: set up the %s exporter for metrics: %w", name, err)
	}
	return quietExporter{exporter, newFailureLog("metrics", to)}, nil
}

// quietExporter logs failures rarely. The series are cumulative, so the next
// export makes up for one that failed.
type quietExporter struct {
	sdkmetric.Exporter
	failures *failureLog
}

func (q quietExporter) Export(ctx context.Context, data *metricdata.ResourceMetrics) error {
	q.failures.report(q.Exporter.Export(ctx, data))
	return nil
}

// classicOnly hides the native half of histograms that have both. The bridge
// would send only that half, and the dashboards and alerts read the other.
type classicOnly struct{ prometheus.Gatherer }

func (g classicOnly) Gather() ([]*dto.MetricFamily, error) {
	families, err := g.Gatherer.Gather()
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if h := m.GetHistogram(); len(h.GetBucket()) > 0 {
				m.Histogram = &dto.Histogram{
					SampleCount: h.SampleCount, SampleSum: h.SampleSum, Bucket: h.Bucket, CreatedTimestamp: h.CreatedTimestamp,
				}
			}
		}
	}
	return families, err
}
