package exporters

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

const (
	// defaultQueueSize is four times the SDK's, since a request is a dozen spans
	// here rather than one.
	defaultQueueSize = 8192
	// queueBytesPerSpan gives the bound in bytes, which grows with a larger queue.
	queueBytesPerSpan = 4 << 10
	defaultBatchSize  = 512
	defaultDelay      = 5 * time.Second
)

func (t *Telemetry) buildTraces(ctx context.Context, e *env, cfg *config, res *resource.Resource, counters *spanCounters) error {
	if err := t.buildQueues(ctx, e, res, counters); err != nil {
		return err
	}
	t.limits = e.spanLimits()
	t.sampler = Sampler(e.sampler())
	if len(t.queues) == 0 && len(cfg.processors) == 0 {
		// Ids for the logs, and the caller's decision passed on, but no trace sampled here.
		t.sampler = sdktrace.ParentBased(sdktrace.NeverSample())
	}
	opts := []sdktrace.TracerProviderOption{
		sdktrace.WithResource(res), sdktrace.WithRawSpanLimits(t.limits),
		sdktrace.WithSampler(t.processor.counting(collectSampler{t.sampler})), sdktrace.WithIDGenerator(IDGenerator()),
		sdktrace.WithSpanProcessor(collector{}),
	}
	for _, p := range cfg.processors {
		opts = append(opts, sdktrace.WithSpanProcessor(p))
	}
	if len(t.queues) > 0 {
		opts = append(opts, sdktrace.WithSpanProcessor(&t.processor))
	}
	t.traces = sdktrace.NewTracerProvider(opts...)
	return nil
}

func (t *Telemetry) buildQueues(ctx context.Context, e *env, res *resource.Resource, counters *spanCounters) error {
	names, set := e.exporters("TRACES")
	if !set && e.hasEndpoint("TRACES") {
		names = []string{"otlp"}
	}
	cfg, timeout := e.queueConfig(), e.milliseconds("OTEL_BSP_EXPORT_TIMEOUT", 0, defaultExportTimeout)
	for _, name := range names {
		client, to, err := newSpanClient(ctx, e, name, res)
		if err != nil {
			return err
		}
		counters := counters
		if to == console && len(names) > 1 {
			counters = unregisteredCounters() // the series tell of the collector
		}
		t.queues = append(t.queues, newQueue(cfg, client, newSender("spans", to, timeout), counters))
		t.processor.queues = t.queues
	}
	return nil
}

func newSpanClient(ctx context.Context, e *env, name string, res *resource.Resource) (client spanClient, to *destination, err error) {
	if name == "console" {
		to = console
		client, err = newConsoleClient(res)
	} else {
		if to, err = (otlpEnv{e, "TRACES"}).destination(); err != nil {
			return nil, nil, err
		}
		withoutOTLPVariables(func() { client, err = newOTLPClient(ctx, to, res) })
	}
	if err != nil {
		return nil, nil, fmt.Errorf("stageline: set up the %s exporter for spans: %w", name, err)
	}
	return client, to, nil
}

func (e *env) queueConfig() queueConfig {
	const batchName = "OTEL_BSP_MAX_EXPORT_BATCH_SIZE"
	const largest = math.MaxInt / queueBytesPerSpan / 2
	batch := min(e.number(batchName, "spans", 1, defaultBatchSize), largest)
	size := min(e.number("OTEL_BSP_MAX_QUEUE_SIZE", "spans", 1, max(defaultQueueSize, 2*batch)), largest)
	if batch > size && os.Getenv(batchName) != "" {
		e.warn("stageline: a batch cannot be larger than OTEL_BSP_MAX_QUEUE_SIZE, and will have half of that", batchName)
	}
	return queueConfig{
		capacity: amount{size, max(size, defaultQueueSize) * queueBytesPerSpan},
		// The other half of the queue fills while a batch is on its way.
		batchSpans: max(1, min(batch, size/2)),
		delay:      e.milliseconds("OTEL_BSP_SCHEDULE_DELAY", 1, defaultDelay),
	}
}

// spanLimits differs from the SDK's reading in that it warns of a bad number, and
// applies the general limit on attributes to events and links too, as the
// specification asks. As in the SDK, -1 is no limit.
func (e *env) spanLimits() sdktrace.SpanLimits {
	limit := func(name, unit string, fallback int) int { return e.number(name, unit, -1, fallback) }
	length := limit("OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT", "characters", sdktrace.DefaultAttributeValueLengthLimit)
	count := limit("OTEL_ATTRIBUTE_COUNT_LIMIT", "attributes", sdktrace.DefaultAttributeCountLimit)
	return sdktrace.SpanLimits{
		AttributeValueLengthLimit:   limit("OTEL_SPAN_ATTRIBUTE_VALUE_LENGTH_LIMIT", "characters", length),
		AttributeValueDepthLimit:    sdktrace.DefaultAttributeValueDepthLimit,
		AttributeCountLimit:         limit("OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT", "attributes", count),
		EventCountLimit:             limit("OTEL_SPAN_EVENT_COUNT_LIMIT", "events", sdktrace.DefaultEventCountLimit),
		LinkCountLimit:              limit("OTEL_SPAN_LINK_COUNT_LIMIT", "links", sdktrace.DefaultLinkCountLimit),
		AttributePerEventCountLimit: limit("OTEL_EVENT_ATTRIBUTE_COUNT_LIMIT", "attributes", count),
		AttributePerLinkCountLimit:  limit("OTEL_LINK_ATTRIBUTE_COUNT_LIMIT", "attributes", count),
	}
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
