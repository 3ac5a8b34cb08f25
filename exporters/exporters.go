// Package exporters sets up tracing and metrics in one call, steered by the
// standard OTEL_* environment variables.
//
// With none of them set, spans go nowhere and nothing is logged, while the
// series are there to be scraped. OTEL_EXPORTER_OTLP_ENDPOINT is enough to send
// spans to Jaeger or a Collector.
package exporters

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/propagation"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
)

// shutdownBudget bounds the last export, so that a collector that never answers
// cannot hold up an exit.
const shutdownBudget = 3 * time.Second

// Option changes what [Setup] builds. The environment wins over any of them.
type Option func(*config)

type config struct {
	serviceName string
	resource    *resource.Resource
	registry    *prometheus.Registry
	trace       []trace.Option
	metrics     []metrics.Option
	noGlobals   bool
	directSpans bool
	processors  []sdktrace.SpanProcessor
}

// ServiceName names the service where OTEL_SERVICE_NAME does not.
func ServiceName(name string) Option { return func(c *config) { c.serviceName = name } }

// Resource adds res's attributes to those that describe the service, whatever
// its schema URL.
func Resource(res *resource.Resource) Option { return func(c *config) { c.resource = res } }

// Registry puts the series on reg as it is. The default is a new registry with
// the collectors of the Go runtime and the process.
func Registry(reg *prometheus.Registry) Option { return func(c *config) { c.registry = reg } }

// TraceOptions are passed on to [trace.New].
func TraceOptions(opts ...trace.Option) Option {
	return func(c *config) { c.trace = append(c.trace, opts...) }
}

// MetricsOptions are passed on to [metrics.New].
func MetricsOptions(opts ...metrics.Option) Option {
	return func(c *config) { c.metrics = append(c.metrics, opts...) }
}

// WithoutGlobals leaves OpenTelemetry's global tracer provider and propagator alone.
func WithoutGlobals() Option { return func(c *config) { c.noGlobals = true } }

// DirectSpans encodes the spans of a run straight from its record, without the SDK,
// which costs far less. A collector gets the same spans, but a span processor that
// is registered on the provider later does not see them. stageline.Start sets it.
//
// With no exporter, a global provider that the program has already installed makes
// the spans instead, unless [WithoutGlobals] is given.
func DirectSpans() Option { return func(c *config) { c.directSpans = true } }

// SpanProcessor adds p to the tracer provider, ahead of the exporters, and shuts it
// down with them. So that p sees every span, it overrides [DirectSpans].
func SpanProcessor(p sdktrace.SpanProcessor) Option {
	return func(c *config) {
		if p != nil {
			c.processors = append(c.processors, p)
		}
	}
}

// direct reports whether the spans of runs bypass the SDK.
func (c *config) direct() bool { return c.directSpans && len(c.processors) == 0 }

// Telemetry is a [lifecycle.Observer] that makes spans and series, with all that
// exports them.
type Telemetry struct {
	telemetryMethods
	trace      *trace.Observer
	metrics    *metrics.Observer
	registry   *prometheus.Registry
	propagator propagation.TextMapPropagator
	traces     *sdktrace.TracerProvider // nil if the SDK is disabled
	joined     oteltrace.TracerProvider // the program's own, if that is used in place of traces
	meters     *sdkmetric.MeterProvider // nil unless series are pushed
	sampler    sdktrace.Sampler
	limits     sdktrace.SpanLimits
	queues     queues // empty unless spans are exported
	processor  processor

	shutdown    sync.Once
	shutdownErr error
}

// Setup builds a tracer provider, propagators and a registry. It contacts nobody,
// so a collector that is down is no error; a variable that cannot work is.
//
// Once spans are exported, the provider and the propagators become
// OpenTelemetry's global ones, unless the program has installed its own.
func Setup(ctx context.Context, opts ...Option) (*Telemetry, error) {
	var cfg config
	for _, opt := range opts {
		if opt != nil {
			opt(&cfg)
		}
	}
	t := &Telemetry{registry: cfg.registry}
	t.telemetryMethods = private.New(privateTelemetry{t, cfg.noGlobals})
	if t.registry == nil {
		t.registry = prometheus.NewRegistry()
		t.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	}
	if err := withCleanEnv(func(e *env) error { return t.build(ctx, e, &cfg) }); err != nil {
		return nil, errors.Join(err, t.Shutdown(ctx))
	}
	// With no exporter, a global propagator would tell every service that this one
	// calls not to sample.
	if !cfg.noGlobals && (t.exports(&cfg) || t.traces == nil) {
		installGlobals(t.TracerProvider(), t.propagator)
	}
	return t, nil
}

func (t *Telemetry) build(ctx context.Context, e *env, cfg *config) (err error) {
	t.propagator = e.propagator()
	counters, err := newSpanCounters(t.registry)
	if err != nil {
		return err
	}
	if !e.boolean("OTEL_SDK_DISABLED") {
		e.warnOfUnsupported()
		res := newResource(ctx, cfg)
		if err := t.buildTraces(ctx, e, cfg, res, counters); err != nil {
			return err
		}
		if cfg.directSpans && !cfg.noGlobals {
			t.joinProgramsProvider(cfg)
		}
		if t.meters, err = newMeterProvider(ctx, e, res, t.registry); err != nil {
			return err
		}
	}
	t.trace = t.newTraceObserver(cfg)
	if t.metrics, err = metrics.New(t.registry, cfg.metrics...); err != nil {
		return err
	}
	// The registry's exemplars always point to a trace that was exported.
	if e.choice("OTEL_METRICS_EXEMPLAR_FILTER", "trace_based", "always_off") == "always_off" || !t.exports(cfg) && t.joined == nil {
		private.Of(t.metrics).DropExemplars()
	}
	return nil
}

// exports reports whether spans go anywhere.
func (t *Telemetry) exports(cfg *config) bool {
	return t.traces != nil && len(t.queues)+len(cfg.processors) > 0
}

// Attach implements [lifecycle.Observer].
func (t *Telemetry) Attach(h *lifecycle.Hooks) {
	t.trace.Attach(h)
	t.metrics.Attach(h)
}

// TracerProvider returns the provider, for other instrumentation.
func (t *Telemetry) TracerProvider() oteltrace.TracerProvider {
	switch {
	case t.joined != nil:
		return t.joined
	case t.traces == nil:
		return noop.NewTracerProvider()
	}
	return t.traces
}

// Propagator returns the propagators, for outgoing requests.
func (t *Telemetry) Propagator() propagation.TextMapPropagator { return t.propagator }

// Registry returns the registry, for other collectors.
func (t *Telemetry) Registry() *prometheus.Registry { return t.registry }

// MetricsHandler serves the registry to Prometheus, with exemplars and native
// histograms for a scraper that asks for them.
func (t *Telemetry) MetricsHandler() http.Handler {
	return promhttp.HandlerFor(t.registry, promhttp.HandlerOpts{EnableOpenMetrics: true})
}

// Flush exports the spans that have ended, and waits for that.
func (t *Telemetry) Flush(ctx context.Context) error {
	if t.traces == nil {
		return nil
	}
	return t.losing(func() error { return t.traces.ForceFlush(ctx) })
}

// Shutdown exports what is left and stops; call it after the close line. It
// works even if ctx has already ended, and takes at most three seconds, or until
// a deadline of ctx that is still ahead. Its error says how many spans were
// lost meanwhile. Later calls return the same.
func (t *Telemetry) Shutdown(ctx context.Context) error {
	t.shutdown.Do(func() {
		deadline := time.Now().Add(shutdownBudget)
		if d, ok := ctx.Deadline(); ok && ctx.Err() == nil && d.Before(deadline) {
			deadline = d
		}
		ctx, cancel := context.WithDeadline(context.WithoutCancel(ctx), deadline)
		defer cancel()

		var metersErr error
		var meters sync.WaitGroup
		if t.meters != nil {
			meters.Go(func() { metersErr = t.meters.Shutdown(ctx) })
		}
		tracesErr := t.losing(func() (err error) {
			// The queues empty while the program's own processors shut down.
			t.processor.close()
			if t.traces != nil {
				err = t.traces.Shutdown(ctx)
			}
			return errors.Join(err, t.queues.drain(ctx))
		})
		meters.Wait()
		t.shutdownErr = errors.Join(tracesErr, metersErr)
	})
	return t.shutdownErr
}

// losing turns the spans that are lost during fn into an error.
func (t *Telemetry) losing(fn func() error) error {
	before := t.queues.lost()
	err := fn()
	if n := t.queues.lost() - before; n > 0 {
		return errors.Join(fmt.Errorf("stageline: %d spans could not be exported", n), err)
	}
	return err
}
