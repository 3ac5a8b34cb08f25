// Package bench_test measures the parts of stageline without the export of spans,
// which the command in ./cost includes. "make bench" runs both.
package bench_test

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
	"github.com/stageline/stageline/trace/viewer"
)

type discardSpans struct{}

func (discardSpans) ExportSpans(context.Context, []sdktrace.ReadOnlySpan) error { return nil }
func (discardSpans) Shutdown(context.Context) error                             { return nil }

var w3c = propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{})

// rig is what stageline and its peers both get: the real SDK with a batch
// processor, and a real registry.
type rig struct {
	tb  testing.TB
	tp  *sdktrace.TracerProvider
	reg *prometheus.Registry
}

func newRig(tb testing.TB, sampled bool) *rig {
	ratio := map[bool]float64{true: 1, false: 0}[sampled]
	tp := sdktrace.NewTracerProvider(sdktrace.WithBatcher(discardSpans{}), sdktrace.WithIDGenerator(exporters.IDGenerator()),
		sdktrace.WithSampler(exporters.Sampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(ratio)))))
	tb.Cleanup(func() { _ = tp.Shutdown(context.Background()) })
	return &rig{tb, tp, prometheus.NewRegistry()}
}

func (r *rig) app(opts ...lifecycle.Option) *lifecycle.Runner {
	series, err := metrics.New(r.reg)
	require.NoError(r.tb, err)
	return testkit.App(r.tb, append(opts, lifecycle.Observe(trace.New(r.tp, trace.Propagator(w3c)), series))...)
}

// histogram has the buckets of package metrics.
func (r *rig) histogram(name string, labels ...string) *prometheus.HistogramVec {
	vec := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: name, Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60},
		NativeHistogramBucketFactor: 1.1, NativeHistogramMaxBucketNumber: 160,
	}, labels)
	r.reg.MustRegister(vec)
	return vec
}

func (r *rig) line(opts ...lifecycle.Option) func() error {
	app := r.app(opts...)
	return func() error { return app.Run(context.Background(), lifecycle.LineCustomer) }
}

// byHand is the reference line without stageline. It has no exemplars, outcomes,
// blame, budgets or recovery from panics. Its spans say which line, stage and
// command they are, as ours do.
func (r *rig) byHand() func() error {
	tracer := r.tp.Tracer("by hand")
	start := func(ctx context.Context, path ...string) (context.Context, oteltrace.Span) {
		attrs := make([]attribute.KeyValue, len(path))
		for i, name := range path {
			attrs[i] = attribute.String([...]string{"lifecycle.line", "lifecycle.stage", "lifecycle.command"}[i], name)
		}
		return tracer.Start(ctx, path[len(path)-1], oteltrace.WithAttributes(attrs...))
	}
	lines, stages := r.histogram("line_seconds", "line"), r.histogram("stage_seconds", "line", "stage")
	commands := r.histogram("command_seconds", "line", "stage", "module", "command")
	stage := func(ctx context.Context, stage string, names []string) error {
		began := time.Now()
		ctx, span := start(ctx, "customer", stage)
		defer span.End()
		g, ctx := errgroup.WithContext(ctx)
		for _, name := range names {
			g.Go(func() error {
				began := time.Now()
				ctx, span := start(ctx, "customer", stage, name)
				defer span.End()
				err := testkit.Nothing(ctx)
				commands.WithLabelValues("customer", stage, "", name).Observe(time.Since(began).Seconds())
				return err
			})
		}
		err := g.Wait()
		stages.WithLabelValues("customer", stage).Observe(time.Since(began).Seconds())
		return err
	}
	return func() error {
		began := time.Now()
		ctx, span := start(context.Background(), "customer")
		defer span.End()
		for _, s := range testkit.ReferenceStages {
			if err := stage(ctx, string(s.Stage), s.Commands); err != nil {
				return err
			}
		}
		lines.WithLabelValues("customer").Observe(time.Since(began).Seconds())
		return nil
	}
}

var body = []byte("ok\n")

func plain() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })
}

// otelhttp has no meter provider here, so promhttp's is its only histogram.
func (r *rig) otelhttp(next http.Handler) http.Handler {
	return otelhttp.NewHandler(promhttp.InstrumentHandlerDuration(r.histogram("request_seconds", "method", "code"), next), "server",
		otelhttp.WithTracerProvider(r.tp), otelhttp.WithPropagators(w3c))
}

type discardResponse struct{ header http.Header }

func (d discardResponse) Header() http.Header       { return d.header }
func (discardResponse) Write(p []byte) (int, error) { return len(p), nil }
func (discardResponse) WriteHeader(int)             {}

// requester returns a function for one goroutine. Each call has a request of its
// own, with a context that ends, as from a server.
func requester(h http.Handler) func() error {
	w, template := discardResponse{http.Header{}}, httptest.NewRequest(http.MethodGet, "/products/42", nil)
	template.Header.Set("User-Agent", "bench/1.0")
	return func() error {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		clear(w.header)
		h.ServeHTTP(w, template.WithContext(ctx))
		return nil
	}
}

func parallel(b *testing.B, worker func() func() error) {
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for do := worker(); pb.Next(); {
			if err := do(); err != nil {
				b.Error(err)
			}
		}
	})
}

func parallelLine(b *testing.B, do func() error) { parallel(b, func() func() error { return do }) }
func parallelHTTP(b *testing.B, h http.Handler) {
	parallel(b, func() func() error { return requester(h) })
}

// BenchmarkLine is the reference line, not sampled.
func BenchmarkLine(b *testing.B) {
	b.Run("by=peer", func(b *testing.B) { parallelLine(b, newRig(b, false).byHand()) })
	b.Run("by=stageline", func(b *testing.B) { parallelLine(b, newRig(b, false).line(testkit.ReferenceLine(testkit.Nothing)...)) })
}

// BenchmarkExtras is the reference line around a plain handler, not sampled.
func BenchmarkExtras(b *testing.B) {
	for _, with := range []string{"nothing", "Server-Timing", "viewer"} {
		b.Run("with="+with, func(b *testing.B) {
			opts, timing := testkit.ReferenceLine(testkit.Nothing), httpline.Option(nil)
			switch with {
			case "Server-Timing":
				timing = httpline.ServerTiming(testkit.Everyone)
			case "viewer":
				opts = append(opts, lifecycle.Observe(viewer.New()))
			}
			parallelHTTP(b, httpline.Wrap(newRig(b, false).app(opts...), plain(), timing))
		})
	}
}

// BenchmarkSockets has 16 clients on loopback, which share the cores with the server.
func BenchmarkSockets(b *testing.B) {
	for _, name := range []string{"bare", "stageline", "otelhttp"} {
		b.Run("server="+name, func(b *testing.B) {
			const clients = 16
			r, h := newRig(b, false), plain()
			switch name {
			case "stageline":
				h = httpline.Wrap(r.app(), h)
			case "otelhttp":
				h = r.otelhttp(h)
			}
			url, client := testkit.Serve(b, h)+"/products/42", &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients}}
			took := make([]time.Duration, b.N)
			var wg sync.WaitGroup
			b.ResetTimer()
			for first := range clients {
				wg.Go(func() {
					req, _ := http.NewRequest(http.MethodGet, url, nil)
					for i := first; i < b.N; i += clients {
						began := time.Now()
						if _, err := testkit.Try(client, req); err != nil {
							b.Error(err)
							return
						}
						took[i] = time.Since(began)
					}
				})
			}
			wg.Wait()
			b.StopTimer()
			slices.Sort(took)
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "req/s")
			b.ReportMetric(took[b.N*99/100].Seconds(), "p99-sec")
		})
	}
}

// work is the usual amount of one thing, times a factor. It returns one request.
var work = map[string]func(r *rig, times int) func() error{
	"commands": func(r *rig, times int) func() error {
		var opts []lifecycle.Option
		for i := range times {
			opts = append(opts, lifecycle.Module(fmt.Sprint("m", i), testkit.ReferenceLine(testkit.Nothing)...))
		}
		return r.line(opts...)
	},
	"steps": func(r *rig, times int) func() error {
		return r.line(lifecycle.On(lifecycle.StageGeneratePage, "render", func(ctx context.Context) error {
			for range 10 * times {
				_ = lifecycle.Step(ctx, "part", testkit.Nothing)
			}
			return nil
		}))
	},
	"routes": func(r *rig, times int) func() error {
		opts := []lifecycle.Option{lifecycle.Action("GET /products/{id}", "product", testkit.Nothing)}
		for i := range 100 * times {
			opts = append(opts, lifecycle.Action(fmt.Sprint("GET /page", i, "/{id}"), fmt.Sprint("load", i), testkit.Nothing))
		}
		return requester(httpline.Wrap(r.app(opts...), plain()))
	},
	"concurrency": func(r *rig, times int) func() error {
		var all sync.WaitGroup
		run := r.line(lifecycle.On(lifecycle.StageGeneratePage, "meet", func(context.Context) error { all.Done(); all.Wait(); return nil }))
		return func() error {
			var g errgroup.Group
			all.Add(100 * times)
			for range 100 * times {
				g.Go(run)
			}
			return g.Wait()
		}
	},
}

func BenchmarkScale(b *testing.B) {
	for _, name := range slices.Sorted(maps.Keys(work)) {
		for _, times := range []int{1, 10} {
			b.Run(fmt.Sprint("of=", name, "/times=", times), func(b *testing.B) {
				do := work[name](newRig(b, false), times)
				b.ReportAllocs()
				for b.Loop() {
					if err := do(); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
