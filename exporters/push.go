package exporters

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	bridge "go.opentelemetry.io/contrib/bridges/prometheus"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdoutmetric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/resource"
	colmetrics "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	"google.golang.org/protobuf/proto"
)

const (
	defaultPushInterval = time.Minute
	// defaultPushPoints keeps a request of histograms with exemplars well below the
	// 4 MiB that a gRPC server takes by default.
	defaultPushPoints = 1000
)

// newMeterProvider pushes the registry's series, and returns nil unless
// OTEL_METRICS_EXPORTER asks: an endpoint alone may well be a Jaeger, which
// takes no metrics.
func newMeterProvider(ctx context.Context, e *env, res *resource.Resource, reg prometheus.Gatherer) (*sdkmetric.MeterProvider, error) {
	names, set := e.exporters("METRICS", "prometheus")
	names = slices.DeleteFunc(names, func(name string) bool { return name == "prometheus" }) // MetricsHandler is always there
	if !set || slices.Contains(names, "otlp") {
		// The registry's series have the one form.
		e.choice(otlpPrefix+"METRICS_TEMPORALITY_PREFERENCE", "cumulative")
		e.choice(otlpPrefix+"METRICS_DEFAULT_HISTOGRAM_AGGREGATION", "explicit_bucket_histogram")
	}
	if len(names) == 0 {
		return nil, nil
	}
	const pointsName = "OTEL_METRIC_EXPORT_MAX_BATCH_SIZE"
	e.set(pointsName, strconv.Itoa(e.number(pointsName, "data points", 1, defaultPushPoints)))
	interval := e.milliseconds("OTEL_METRIC_EXPORT_INTERVAL", 1, defaultPushInterval)
	timeout := e.milliseconds("OTEL_METRIC_EXPORT_TIMEOUT", 1, defaultExportTimeout)

	var exporters []sdkmetric.Exporter
	for _, name := range names {
		exporter, err := newMetricExporter(ctx, e, name, timeout)
		if err != nil {
			return nil, err
		}
		exporters = append(exporters, exporter)
	}
	opts := []sdkmetric.Option{sdkmetric.WithResource(res)}
	for _, exporter := range exporters {
		opts = append(opts, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter,
			sdkmetric.WithProducer(bridge.NewMetricProducer(bridge.WithGatherer(classicOnly{reg}))),
			sdkmetric.WithInterval(interval), sdkmetric.WithTimeout(timeout))))
	}
	return sdkmetric.NewMeterProvider(opts...), nil
}

func newMetricExporter(ctx context.Context, e *env, name string, timeout time.Duration) (_ sdkmetric.Exporter, err error) {
	m, to := &metricExporter{}, console
	if name == "console" {
		m.Exporter, err = stdoutmetric.New(stdoutmetric.WithWriter(os.Stdout))
	} else {
		vars := otlpEnv{e, "METRICS"}
		if to, err = vars.destination(); err != nil {
			return nil, err
		}
		if to.protocol == protocolJSON {
			to.protocol = protocolProtobuf
			e.warn("stageline: series are pushed as http/protobuf, since http/json is only for spans", vars.name("PROTOCOL"))
		}
		withoutOTLPVariables(func() { err = m.useOTLP(ctx, to) })
	}
	if err != nil {
		return nil, fmt.Errorf("stageline: set up the %s exporter for metrics: %w", name, err)
	}
	m.sender = newSender("metrics", to, timeout)
	return m, nil
}

// metricExporter returns no error from an export, which the SDK would print each
// time. The series are cumulative, so the next export makes up for one that failed.
type metricExporter struct {
	sdkmetric.Exporter
	sender *sender
	http   *http.Client // nil unless it sends over HTTP
}

func (m *metricExporter) useOTLP(ctx context.Context, to *destination) (err error) {
	if to.grpc() {
		opts := []otlpmetricgrpc.Option{
			otlpmetricgrpc.WithEndpoint(to.target), otlpmetricgrpc.WithTLSCredentials(to.grpcCredentials()),
			otlpmetricgrpc.WithHeaders(to.headers), otlpmetricgrpc.WithDialOption(to.dialOptions()...),
			otlpmetricgrpc.WithRetry(otlpmetricgrpc.RetryConfig{}), otlpmetricgrpc.WithTimeout(0),
		}
		if to.gzip {
			opts = append(opts, otlpmetricgrpc.WithCompressor("gzip"))
		}
		m.Exporter, err = otlpmetricgrpc.New(ctx, opts...)
		return err
	}
	m.http = newHTTPClient(to, func() proto.Message { return new(colmetrics.ExportMetricsServiceResponse) })
	opts := []otlpmetrichttp.Option{
		otlpmetrichttp.WithEndpointURL(to.urlWithoutQuery()), otlpmetrichttp.WithHeaders(to.headers),
		otlpmetrichttp.WithHTTPClient(m.http), otlpmetrichttp.WithRetry(otlpmetrichttp.RetryConfig{}),
	}
	if to.gzip {
		opts = append(opts, otlpmetrichttp.WithCompression(otlpmetrichttp.GzipCompression))
	}
	m.Exporter, err = otlpmetrichttp.New(ctx, opts...)
	return err
}

func (m *metricExporter) Export(ctx context.Context, data *metricdata.ResourceMetrics) error {
	a := m.sender.send(ctx, func(ctx context.Context) error { return m.Exporter.Export(ctx, data) })
	// A shutdown cancels the export that is under way, and makes a last one.
	if !errors.Is(ctx.Err(), context.Canceled) {
		m.sender.report(a)
	}
	return nil
}

func (m *metricExporter) Shutdown(ctx context.Context) error {
	if m.http != nil {
		defer m.http.CloseIdleConnections()
	}
	return m.Exporter.Shutdown(ctx)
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
