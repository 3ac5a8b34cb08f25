//go:build unix

package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
)

// work is what a service does, whoever observes it.
type work struct {
	name     string
	ratio    float64 // of requests that are sampled
	commands bool    // stageline also runs the nine commands of the reference line
	calls    int     // instrumented calls of the handler; with any, a few requests are slow
	target   float64 // for stageline.Start, as a ratio of the peer's CPU; zero is none
}

var (
	routed       = work{name: "routed", ratio: 1, target: 0.6}
	routedRarely = work{name: "routed-1%", ratio: 0.01, target: 0.8}
	nineCommands = work{name: "commands", ratio: 1, commands: true, target: 1.5}
	fiveCalls    = work{name: "calls", ratio: 0.01, calls: 5}
)

type setup string

const (
	peer        setup = "otelhttp" // with promhttp and the SDK's batch processor
	underStart  setup = "start"    // with all that stageline.Start turns on
	ownProvider setup = "own"      // trace and metrics, on the peer's provider
	onBase      setup = "base"     // the same, built against another revision
)

type contender struct {
	work  work
	setup setup
}

var contenders = []contender{
	{routed, peer}, {routed, underStart}, {routed, ownProvider}, {routed, onBase},
	{routedRarely, peer}, {routedRarely, underStart}, {routedRarely, ownProvider}, {routedRarely, onBase},
	{nineCommands, peer}, {nineCommands, underStart}, {nineCommands, ownProvider}, {nineCommands, onBase},
	{fiveCalls, peer}, {fiveCalls, underStart},
}

func (c contender) name() string { return c.work.name + "/" + string(c.setup) }

// ratio is that of the work, but the peer has the trace of every slow request
// only if it samples them all.
func (c contender) ratio() float64 {
	if c.setup == peer && c.work.calls > 0 {
		return 1
	}
	return c.work.ratio
}

// spans returns how many a sampled request makes.
func (c contender) spans() int {
	switch {
	case c.setup == peer:
		return 1 + c.work.calls
	case c.work.commands:
		return 16 + c.work.calls
	}
	return 3 + c.work.calls
}

// service is a contender that is ready for requests.
type service struct {
	http.Handler
	flush, shutdown func(context.Context) error
}

func (c contender) start(ctx context.Context) (*service, error) {
	var modules []lifecycle.Option
	if c.work.commands {
		modules = testkit.ReferenceLine(testkit.Nothing)
	}
	if c.setup == underStart {
		return startStageline(ctx, modules, c.work.handler)
	}
	exporter, err := otlptracehttp.New(ctx)
	if err != nil {
		return nil, err
	}
	sampler := sdktrace.ParentBased(sdktrace.TraceIDRatioBased(c.ratio()))
	opts := []sdktrace.TracerProviderOption{sdktrace.WithBatcher(exporter, sdktrace.WithMaxQueueSize(queueSize)), sdktrace.WithSampler(sampler)}
	if c.setup == ownProvider {
		opts = append(opts, sdktrace.WithSampler(exporters.Sampler(sampler)), sdktrace.WithIDGenerator(exporters.IDGenerator()))
	}
	tp, registry := sdktrace.NewTracerProvider(opts...), prometheus.NewRegistry()
	otel.SetTracerProvider(tp)
	otel.SetTextMapPropagator(propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{}))
	if c.setup == peer {
		// otelhttp has no meter provider, so this is the peer's only histogram. It has
		// the buckets of package metrics.
		durations := prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "request_seconds", Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60},
			NativeHistogramBucketFactor: 1.1, NativeHistogramMaxBucketNumber: 160,
		}, []string{"method", "code"})
		h := otelhttp.NewHandler(promhttp.InstrumentHandlerDuration(durations, c.work.handler()), "server")
		return &service{h, tp.ForceFlush, tp.Shutdown}, registry.Register(durations)
	}
	series, err := metrics.New(registry)
	if err != nil {
		return nil, err
	}
	runner, err := lifecycle.New(append(modules, lifecycle.Observe(trace.New(tp, trace.Propagator(otel.GetTextMapPropagator())), series))...)
	if err != nil {
		return nil, err
	}
	return &service{httpline.Wrap(runner, c.work.handler()), tp.ForceFlush, func(ctx context.Context) error {
		return errors.Join(runner.Run(ctx, lifecycle.LineClose), tp.Shutdown(ctx)) // the close line waits for clear
	}}, nil
}

const (
	quickPath = "/products/42"
	slowPath  = "/products/slow"
	// slowCall is over the default budget.
	slowCall = 600 * time.Millisecond
)

var queries = [...]string{
	"SELECT id, name, price FROM products WHERE id = $1",
	"SELECT quantity FROM stock WHERE product_id = $1 AND warehouse = $2",
	"SELECT author, stars, body FROM reviews WHERE product_id = $1 ORDER BY created_at DESC LIMIT 10",
	"SELECT p.id, p.name FROM related r JOIN products p ON p.id = r.other_id WHERE r.product_id = $1",
	"UPDATE products SET views = views + 1 WHERE id = $1",
}

// handler has a path value, and asks for its context's channel as a database
// driver would. Its calls make the spans of an instrumented driver.
func (w work) handler() http.Handler {
	tracer, body := otel.Tracer("driver"), []byte("ok\n")
	mux := http.NewServeMux()
	mux.HandleFunc("GET /products/{id}", func(rw http.ResponseWriter, r *http.Request) {
		for i, query := range queries[:w.calls] {
			_, span := tracer.Start(r.Context(), "query", oteltrace.WithSpanKind(oteltrace.SpanKindClient), oteltrace.WithAttributes(
				attribute.String("db.system.name", "postgresql"), attribute.String("db.query.text", query),
				attribute.String("server.address", "db.internal"), attribute.Int("server.port", 5432)))
			if i == 0 && r.URL.Path == slowPath {
				time.Sleep(slowCall)
			}
			span.End()
		}
		select {
		case <-r.Context().Done():
		default:
			_, _ = rw.Write(body)
		}
	})
	return mux
}
