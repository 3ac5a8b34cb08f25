package trace_test

import (
	"context"
	"database/sql/driver"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace"
)

const ms = time.Millisecond

// service is one way to set tracing up, with a collector behind it.
type service struct {
	sampled   bool
	provider  oteltrace.TracerProvider
	observer  lifecycle.Observer
	flush     func(context.Context) error
	collector *testkit.Collector
	records   testkit.Records
}

func (s *service) app(t *testing.T, opts ...lifecycle.Option) *lifecycle.Runner {
	records, observe := testkit.NewRecords()
	s.records = records
	return testkit.App(t, append(opts, lifecycle.Observe(s.observer), observe)...)
}

// run runs the customer line on the fake clock, and returns its record.
func (s *service) run(t *testing.T, opts ...lifecycle.Option) *lifecycle.Record {
	app := s.app(t, opts...)
	synctest.Test(t, func(t *testing.T) { _ = app.Run(t.Context(), lifecycle.LineCustomer) })
	return s.records.Next(t)
}

func (s *service) spans(t *testing.T) testkit.Spans {
	require.NoError(t, s.flush(t.Context()))
	return s.collector.Spans()
}

// everyWay runs test under Setup, with direct spans and with a provider of the
// user's own, each with all runs sampled and with none.
func everyWay(t *testing.T, test func(*testing.T, *service)) {
	for _, way := range []string{"Setup", "direct", "own provider"} {
		for ratio := range 2 {
			t.Run(fmt.Sprint(way, ", ratio ", ratio), func(t *testing.T) {
				testkit.CaptureLog(t)
				s := &service{sampled: ratio == 1, collector: testkit.NewCollector(t)}
				testkit.CleanEnv(t, "OTEL_EXPORTER_OTLP_ENDPOINT", s.collector.HTTP,
					"OTEL_TRACES_SAMPLER", "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG", fmt.Sprint(ratio))
				if way == "own provider" {
					exporter, err := otlptracehttp.New(t.Context())
					require.NoError(t, err)
					tp := exporters.NewTracerProvider(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(float64(ratio))), sdktrace.WithBatcher(exporter))
					defer func() { assert.NoError(t, tp.Shutdown(t.Context())) }()
					s.provider, s.observer, s.flush = tp, trace.New(tp), tp.ForceFlush
				} else {
					tel, err := exporters.Setup(t.Context(), exporters.WithoutGlobals(), map[string]exporters.Option{"direct": exporters.DirectSpans()}[way])
					require.NoError(t, err)
					defer func() { assert.NoError(t, tel.Shutdown(t.Context())) }()
					s.provider, s.observer, s.flush = tel.TracerProvider(), tel, tel.Flush
				}
				test(t, s)
			})
		}
	}
}

// startCall does as instrumented libraries do: it starts a span only under one that
// is recording, and with that one's provider.
func startCall(ctx context.Context, name string, attrs ...attribute.KeyValue) (context.Context, oteltrace.Span) {
	parent := oteltrace.SpanFromContext(ctx)
	if !parent.IsRecording() {
		return ctx, oteltrace.SpanFromContext(context.Background())
	}
	return parent.TracerProvider().Tracer("library").Start(ctx, name, oteltrace.WithSpanKind(oteltrace.SpanKindClient), oteltrace.WithAttributes(attrs...))
}

func quickCall(ctx context.Context, name string) {
	_, span := startCall(ctx, name)
	span.End()
}

func traceparent(ctx context.Context) []string {
	header := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, header)
	return strings.Split(header.Get("traceparent"), "-")
}

func TestLibrarySpansReachTheRecordAndTheTrace(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		const statement = "SELECT * FROM users WHERE name = 'ann'"
		var fromCommand, fromCall []string
		rec := s.run(t, lifecycle.On(user, "other", testkit.Nothing), lifecycle.On(page, "load", func(ctx context.Context) error {
			assert.Same(t, s.provider, oteltrace.SpanFromContext(ctx).TracerProvider())
			fromCommand = traceparent(ctx)
			return lifecycle.Step(ctx, "fetch", func(ctx context.Context) error {
				ctx, query := startCall(ctx, "query", attribute.String("db.query.text", statement))
				defer query.End()
				fromCall = traceparent(ctx)
				time.Sleep(time.Second)
				_, dial := startCall(ctx, "dial")
				time.Sleep(ms)
				dial.SetStatus(codes.Error, "ann is unknown")
				dial.End()
				return nil
			})
		}))

		assert.Equal(t, []lifecycle.SpanRecord{
			{Summary: "SELECT * FROM users WHERE name = ?", Client: true, Stage: 1, Parent: -1, Timing: lifecycle.Timing{End: 1001 * ms, Duration: 1001 * ms, Outcome: lifecycle.OutcomeOK}},
			{Summary: "dial", Client: true, Stage: 1, Timing: lifecycle.Timing{Begin: 1000 * ms, End: 1001 * ms, Duration: ms, Outcome: lifecycle.OutcomeError}},
		}, rec.Spans)
		spans := s.spans(t).Of(rec.Trace.ID.String())
		assert.Contains(t, spans.Paths(), "customer > resolve_page_deps > load > fetch > query > dial")
		query, flags := spans.One(t, "query"), map[bool]string{false: "00", true: "01"}[s.sampled]
		assert.Equal(t, []string{"00", query.TraceID, query.ID, flags}, fromCall)
		assert.Equal(t, []string{"00", query.TraceID, spans.One(t, "load").ID, flags}, fromCommand)
		assert.Equal(t, []string{"library", statement}, []string{query.Scope, query.Attrs["db.query.text"]})

		for _, name := range []string{"customer", "load"} {
			attrs := spans.One(t, name).Attrs
			assert.Equal(t, []string{"call", "SELECT * FROM users WHERE name = ?", "1.001", "1"},
				[]string{attrs["lifecycle.cause.kind"], attrs["lifecycle.cause.name"], attrs["lifecycle.cause.seconds"], attrs["lifecycle.cause.count"]}, name)
		}
		assert.NotContains(t, spans.One(t, "other").Attrs, "lifecycle.cause.kind")
		_, kept := spans.One(t, "customer").Attrs["lifecycle.kept"]
		assert.Equal(t, !s.sampled, kept)
	})
}

func TestAQuickRunHasItsCallsInTheRecordOnly(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		rec := s.run(t, lifecycle.On(page, "load", func(ctx context.Context) error {
			_, skipped := startCall(ctx, "skipped")
			skipped.RecordError(driver.ErrSkip)
			skipped.SetStatus(codes.Error, "")
			skipped.End()
			quickCall(ctx, "call")
			_, elsewhere := s.provider.Tracer("library").Start(ctx, "elsewhere", oteltrace.WithNewRoot())
			elsewhere.End()
			return nil
		}))
		require.Len(t, rec.Spans, 1)
		assert.Equal(t, "call", rec.Spans[0].Summary)
		assert.Equal(t, s.sampled, len(s.spans(t)) > 0)
	})
}

func TestWhatACommandSetsOnItsOwnSpan(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		var own oteltrace.Span
		rec := s.run(t, lifecycle.On(page, "load", func(ctx context.Context) error {
			own = oteltrace.SpanFromContext(ctx)
			own.SetAttributes(attribute.Int("cart.items", 2), attribute.Int("cart.items", 3), attribute.String("next", "https://a.example/b?token=ann"),
				attribute.String("db.statement", "SELECT 'ann'"), attribute.String("url.full", "https://a.example/ann"), attribute.String("long", strings.Repeat("x", 999)))
			own.AddEvent("cache miss")
			return errBoom
		}), lifecycle.On(lifecycle.StageClear, "audit", func(ctx context.Context) error {
			for i := range 100 {
				oteltrace.SpanFromContext(ctx).SetAttributes(attribute.Int(fmt.Sprint("n", i), i))
			}
			return nil
		}))
		require.Len(t, rec.Annotations, 64)
		assert.Equal(t, []lifecycle.Annotation{
			{Key: "cart.items", Value: "3"}, {Key: "next", Value: "https://a.example/b?…"}, {Key: "db.statement", Value: "SELECT ?"},
			{Key: "url.full", Value: "a.example/…"}, {Key: "long", Value: strings.Repeat("x", 256)}, {Key: "event", Value: "cache miss"},
			{Stage: 1, Key: "n0", Value: "0"},
		}, rec.Annotations[:7])
		assert.False(t, own.IsRecording())

		spans := s.spans(t)
		assert.Equal(t, "3", spans.One(t, "load").Attrs["cart.items"])
		assert.Equal(t, "cache miss", spans.One(t, "load").Raw.GetEvents()[0].GetName())
		assert.Equal(t, "99", spans.One(t, "audit").Attrs["n99"])
	})
}

func TestPastTheLimitALibraryStillGetsItsOwnSpan(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		ids := map[oteltrace.SpanID]bool{}
		rec := s.run(t, lifecycle.On(page, "load", func(ctx context.Context) error {
			for range 1005 {
				inner, _ := startCall(ctx, "call")
				found := oteltrace.SpanFromContext(inner)
				ids[found.SpanContext().SpanID()] = true
				found.End()
			}
			assert.True(t, oteltrace.SpanFromContext(ctx).IsRecording())
			return errBoom
		}))
		assert.Len(t, ids, 1005)
		assert.Equal(t, []int{1000, 5}, []int{len(rec.Spans), rec.DroppedSpans})
		spans := s.spans(t)
		assert.Len(t, spans.Named("call"), map[bool]int{false: 1000, true: 1005}[s.sampled])
		assert.Equal(t, "5", spans.One(t, "customer").Attrs["lifecycle.dropped_spans"])
	})
}

func TestLongRunsShareALimit(t *testing.T) {
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe, lifecycle.Observe(trace.New(exporters.NewTracerProvider(sdktrace.NeverSample()))))
	begin := func(calls int) *lifecycle.Call {
		call, err := app.Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{Handler: true})
		require.NoError(t, err)
		require.NoError(t, call.Do(func(ctx context.Context) error {
			for range calls {
				quickCall(ctx, "call")
			}
			return nil
		}))
		return call
	}
	end := func(call *lifecycle.Call) []int {
		require.NoError(t, call.EndAndWait(lifecycle.Result{}))
		rec := records.Next(t)
		return []int{len(rec.Spans), rec.DroppedSpans}
	}
	var long []*lifecycle.Call
	for range 52 {
		long = append(long, begin(1000))
	}
	assert.Equal(t, []int{32, 68}, end(begin(100)))
	assert.Equal(t, []int{1000, 0}, end(long[0]))
	assert.Equal(t, []int{100, 0}, end(begin(100)))
}

func TestARunDoesNotHoldEveryLargeStatement(t *testing.T) {
	records, observe := testkit.NewRecords()
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	var held int64
	app := testkit.App(t, observe, lifecycle.Observe(trace.New(exporters.NewTracerProvider(sdktrace.NeverSample()))),
		lifecycle.On(page, "import", func(ctx context.Context) error {
			before := heap()
			for range 1000 {
				_, span := startCall(ctx, "insert", attribute.String("db.query.text", "INSERT INTO t VALUES (1)"+strings.Repeat(" ", 128<<10)))
				span.End()
			}
			held = heap() - before
			return nil
		}))
	require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
	assert.Less(t, held, int64(24<<20))
	rec := records.Next(t)
	assert.Greater(t, len(rec.Spans), 32)
	assert.Equal(t, 1000, len(rec.Spans)+rec.DroppedSpans)
}

func TestSpansOutsideTheirCommandsTime(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		var hung oteltrace.Span
		var commit func()
		rec := s.run(t, lifecycle.On(page, "load", func(ctx context.Context) error {
			_, hung = startCall(ctx, "hung")
			// database/sql gives a commit the context that its transaction began with.
			commit = func() {
				_, span := s.provider.Tracer("library").Start(ctx, "commit")
				span.End()
			}
			time.Sleep(time.Second)
			return lifecycle.Cleanup(ctx, func(ctx context.Context) error {
				time.Sleep(ms)
				commit()
				quickCall(ctx, "release")
				return nil
			})
		}))
		hung.End()
		require.Len(t, rec.Spans, 1)
		assert.Equal(t, lifecycle.Timing{End: time.Second, Duration: time.Second, Outcome: lifecycle.OutcomeCanceled}, rec.Spans[0].Timing)
		spans := s.spans(t)
		assert.Subset(t, spans.Paths(), []string{
			"customer > resolve_page_deps > load > hung", "customer > resolve_page_deps > load > commit", "customer > cleanup > release",
		})
		if !s.sampled {
			assert.Equal(t, 1001*ms, spans.One(t, "hung").Duration)
			assert.Equal(t, "canceled", spans.One(t, "hung").Attrs["lifecycle.outcome"])
		}
	})
}

func TestAnEarlyAnswersCallsBelongToItsCommand(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		app := s.app(t, lifecycle.On(user, "other", testkit.Nothing), lifecycle.On(user, "gate", func(context.Context) error {
			return httpline.Respond(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				quickCall(r.Context(), "call")
				w.WriteHeader(http.StatusServiceUnavailable)
			}))
		}))
		httpline.Wrap(app, nil).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
		rec := s.records.Next(t)
		require.Len(t, rec.Spans, 1)
		assert.Equal(t, "gate", rec.Stages[rec.Spans[0].Stage].Commands[rec.Spans[0].Command].Plan.Name)
		assert.Contains(t, s.spans(t).Paths(), "GET > resolve_user_deps > gate > call")
	})
}

func TestANestedRunKeepsItsOwnCalls(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		inner := s.app(t, lifecycle.On(user, "inner", func(ctx context.Context) error { quickCall(ctx, "inside"); return errBoom }))
		innerRecords := s.records
		rec := s.run(t, lifecycle.On(page, "outer", func(ctx context.Context) error { return inner.Run(ctx, lifecycle.LineCustomer) }))
		assert.Empty(t, rec.Spans)
		assert.Len(t, innerRecords.Next(t).Spans, 1)
		assert.Contains(t, s.spans(t).Paths(), "customer > resolve_page_deps > outer > customer > resolve_user_deps > inner > inside")
	})
}

// Goroutines that are left behind go on using their run's spans while it ends.
func TestRunsNeverSeeEachOthersSpans(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		var all sync.WaitGroup
		app := s.app(t, lifecycle.On(lifecycle.StageClear, "audit", testkit.Nothing), lifecycle.On(page, "load", func(ctx context.Context) error {
			mark := attribute.String("rpc.method", lifecycle.Current(ctx).TraceID().String())
			work := func(ctx context.Context) error {
				oteltrace.SpanFromContext(ctx).SetAttributes(mark)
				_, span := s.provider.Tracer("library").Start(ctx, "call", oteltrace.WithAttributes(mark))
				span.End()
				return nil
			}
			all.Go(func() {
				for range 10 {
					_, _ = work(ctx), lifecycle.Step(ctx, "late", work)
				}
			})
			_ = work(ctx)
			return errBoom
		}))
		for range 30 {
			all.Go(func() { _ = app.Run(t.Context(), lifecycle.LineCustomer) })
		}
		all.Wait()
		for range 30 {
			rec := s.records.Next(t)
			require.NotEmpty(t, rec.Spans)
			for _, span := range rec.Spans {
				assert.Equal(t, rec.Trace.ID.String(), span.Summary)
			}
		}
		for _, span := range s.spans(t) {
			if mark, ok := span.Attrs["rpc.method"]; ok {
				assert.Equal(t, span.TraceID, mark)
			}
		}
	})
}

func TestASampledRunsSpansAreTheSDKsOwn(t *testing.T) {
	app := testkit.App(t, newRig(nil).observe(), lifecycle.On(page, "load", func(ctx context.Context) error {
		assert.Implements(t, (*sdktrace.ReadWriteSpan)(nil), oteltrace.SpanFromContext(ctx))
		return nil
	}))
	require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
}
