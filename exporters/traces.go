package exporters

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"
)

// defaultQueueSize is four times the SDK's, since a request is a dozen spans
// here rather than one.
const defaultQueueSize = 8192

// retry starts sooner than the exporters' default, whose first wait of five
// seconds would use up half the time that a batch has.
var retry = otlptracehttp.RetryConfig{
	Enabled: true, InitialInterval: 250 * time.Millisecond, MaxInterval: 2 * time.Second, MaxElapsedTime: 8 * time.Second,
}

func (t *Telemetry) buildTraces(ctx context.Context, e *env, res *resource.Resource, counters *spanCounters) error {
	names, set := e.exporters("TRACES")
	if !set && hasEndpoint("TRACES") {
		names = []string{"otlp"}
	}
	sampler := Sampler(e.sampler())
	if len(names) == 0 {
		// Ids for the logs, and the caller's decision passed on, but no trace sampled here.
		sampler = sdktrace.ParentBased(sdktrace.NeverSample())
	}
	opts := []sdktrace.TracerProviderOption{
		sdktrace.WithResource(res), sdktrace.WithSampler(sampler), sdktrace.WithIDGenerator(IDGenerator()),
	}
	for _, name := range names {
		exporter, to, err := newSpanExporter(ctx, e, name)
		if err != nil {
			return err
		}
		p := newPipeline(exporter, to, e.positive("OTEL_BSP_MAX_QUEUE_SIZE", defaultQueueSize), counters)
		t.pipelines = append(t.pipelines, p)
		opts = append(opts, sdktrace.WithSpanProcessor(p))
	}
	t.traces = sdktrace.NewTracerProvider(opts...)
	return nil
}

func newSpanExporter(ctx context.Context, e *env, name string) (exporter sdktrace.SpanExporter, to destination, err error) {
	if name == "otlp" {
		if to, err = e.otlp("TRACES"); err != nil {
			return nil, to, err
		}
	}
	switch {
	case name == "console":
		exporter, err = stdouttrace.New(stdouttrace.WithWriter(os.Stdout))
	case to.grpc():
		exporter, err = otlptracegrpc.New(ctx, otlptracegrpc.WithRetry(otlptracegrpc.RetryConfig(retry)))
	default:
		exporter, err = otlptracehttp.New(ctx, otlptracehttp.WithRetry(retry))
	}
	if err != nil {
		return nil, to, fmt.Errorf("stageline: set up the %s exporter for spans: %w", name, err)
	}
	return exporter, to, nil
}

// sampler reads what the SDK would, which keeps its own parser to itself.
func (e *env) sampler() sdktrace.Sampler {
	const name, argName = "OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG"
	kind := e.choice(name, "always_on", "always_off", "traceidratio",
		"parentbased_always_on", "parentbased_always_off", "parentbased_traceidratio")
	root, parentBased := strings.CutPrefix(kind, "parentbased_")
	sampler := sdktrace.AlwaysSample()
	switch arg := os.Getenv(argName); {
	case root == "always_off":
		sampler = sdktrace.NeverSample()
	case arg == "":
	case root == "traceidratio":
		if ratio, err := strconv.ParseFloat(arg, 64); err == nil && ratio >= 0 && ratio <= 1 {
			sampler = sdktrace.TraceIDRatioBased(ratio)
		} else {
			e.ignore(argName, "a ratio from 0 to 1, such as 0.01")
		}
	case kind == "":
		e.ignore(argName, name+"=parentbased_traceidratio beside it")
	}
	if parentBased || kind == "" {
		return sdktrace.ParentBased(sampler)
	}
	return sampler
}

func (e *env) propagator() propagation.TextMapPropagator {
	names := e.list("OTEL_PROPAGATORS", func(name string) bool {
		_, err := autoprop.TextMapPropagator(name)
		return err == nil
	}, "tracecontext, baggage, b3, b3multi, jaeger, xray, ottrace, none")
	if len(names) == 0 {
		names = []string{"tracecontext", "baggage"}
	}
	p, _ := autoprop.TextMapPropagator(names...) // each name has been tried
	return p
}

func newResource(ctx context.Context, cfg *config) *resource.Resource {
	attrs := []attribute.KeyValue{
		attribute.String("service.name", "unknown_service:"+filepath.Base(os.Args[0])),
		// Without it, the pushed series of replicas would overwrite each other.
		attribute.String("service.instance.id", strings.ToLower(rand.Text())),
	}
	// Attributes alone, since resources with different schema URLs do not merge.
	attrs = append(attrs, cfg.resource.Attributes()...)
	if cfg.serviceName != "" {
		attrs = append(attrs, attribute.String("service.name", cfg.serviceName))
	}
	res, err := resource.New(ctx, resource.WithTelemetrySDK(), resource.WithAttributes(attrs...), resource.WithFromEnv())
	if err != nil {
		slog.Warn("stageline: ignoring a part of OTEL_RESOURCE_ATTRIBUTES", "error", err, "want", "key=value,key=value")
	}
	return res
}

// globals remembers what stands in OpenTelemetry's globals when they are not
// the program's own: the defaults, or what an earlier Setup put there.
var globals = struct {
	sync.Mutex
	defaultProvider, installed oteltrace.TracerProvider
}{defaultProvider: otel.GetTracerProvider()}

// ownPropagator marks the global propagator as one that Setup installed.
type ownPropagator struct{ propagation.TextMapPropagator }

func installGlobals(tp oteltrace.TracerProvider, p propagation.TextMapPropagator) {
	globals.Lock()
	defer globals.Unlock()
	if now := otel.GetTracerProvider(); now == globals.defaultProvider || now == globals.installed {
		otel.SetTracerProvider(tp)
		globals.installed = tp
	}
	now := otel.GetTextMapPropagator()
	if _, ours := now.(ownPropagator); ours || len(now.Fields()) == 0 {
		otel.SetTextMapPropagator(ownPropagator{p})
	}
}
