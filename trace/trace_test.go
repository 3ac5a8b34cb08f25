package trace_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.uber.org/goleak"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
)

func TestMain(m *testing.M) {
	testkit.SeedProperties()
	goleak.VerifyTestMain(m)
}

const (
	user = lifecycle.StageResolveUserDeps
	page = lifecycle.StageResolvePageDeps

	callerTrace, callerSpan = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	sampledCaller           = "00-" + callerTrace + "-" + callerSpan + "-01"
)

var errBoom = errors.New("boom")

// rig is a user's own tracer provider, with the real SDK.
type rig struct {
	*tracetest.SpanRecorder
	tp *sdktrace.TracerProvider
}

func newRig(base sdktrace.Sampler) *rig {
	r := &rig{SpanRecorder: tracetest.NewSpanRecorder()}
	r.tp = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(r.SpanRecorder),
		sdktrace.WithSampler(exporters.Sampler(base)), sdktrace.WithIDGenerator(exporters.IDGenerator()))
	return r
}

func (r *rig) observe(opts ...trace.Option) lifecycle.Option {
	return lifecycle.Observe(trace.New(r.tp, opts...))
}

func (r *rig) spans() (spans testkit.Spans) {
	for _, s := range r.Ended() {
		span := testkit.Span{
			Name: s.Name(), Kind: s.SpanKind().String(), TraceID: s.SpanContext().TraceID().String(), ID: s.SpanContext().SpanID().String(),
			Start: s.StartTime(), Duration: s.EndTime().Sub(s.StartTime()), Failed: s.Status().Code == codes.Error, Attrs: map[string]string{},
		}
		if s.Parent().HasSpanID() {
			span.Parent = s.Parent().SpanID().String()
		}
		attrs := slices.Clone(s.Attributes())
		for _, e := range s.Events() {
			attrs = append(attrs, e.Attributes...)
		}
		for _, l := range s.Links() {
			attrs = append(attrs, attribute.String("link", l.SpanContext.TraceID().String()))
		}
		for _, kv := range attrs {
			span.Attrs[string(kv.Key)] = kv.Value.String()
		}
		spans = append(spans, span)
	}
	return spans
}

// call serves one request in a bubble, and waits for its clear.
func call(t *testing.T, h http.Handler, method, target string, header ...string) *httptest.ResponseRecorder {
	t.Helper()
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	h.ServeHTTP(w, r)
	time.Sleep(time.Minute)
	return w
}

func products(status int) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /products/{id}", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
	return mux
}

func shop(catalog func(context.Context) error) lifecycle.Option {
	return lifecycle.Module("shop",
		lifecycle.On(user, "session", testkit.Take(10*time.Millisecond)),
		lifecycle.On(page, "reviews", testkit.Take(20*time.Millisecond)),
		lifecycle.On(page, "catalog", func(ctx context.Context) error {
			return lifecycle.Step(ctx, "query", func(ctx context.Context) error { return lifecycle.Step(ctx, "rows", catalog) })
		}),
		lifecycle.On(lifecycle.StageClear, "audit", func(ctx context.Context) error {
			return lifecycle.Step(ctx, "write", testkit.Take(time.Millisecond))
		}),
	)
}

func shopTree(root string, more ...string) []string {
	paths := []string{root}
	for _, p := range append(more, "clear", "clear > audit", "clear > audit > write", "generate_page", "generate_page > handler",
		"resolve_page_deps", "resolve_page_deps > catalog", "resolve_page_deps > catalog > query", "resolve_page_deps > catalog > query > rows",
		"resolve_page_deps > reviews", "resolve_user_deps", "resolve_user_deps > session") {
		paths = append(paths, root+" > "+p)
	}
	slices.Sort(paths)
	return paths
}

func TestARequestsSpans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(nil)
		app := testkit.App(t, r.observe(), shop(func(ctx context.Context) error {
			assert.Equal(t, "gold", baggage.FromContext(ctx).Member("tier").Value())
			ctx, span := r.tp.Tracer("db").Start(ctx, "SELECT")
			defer span.End()
			return testkit.Take(270 * time.Millisecond)(ctx)
		}))
		call(t, httpline.Wrap(app, products(404)), "GET", "https://shop.example:8443/products/7?access_token=MARKER",
			"traceparent", sampledCaller, "baggage", "tier=gold", "User-Agent", "curl", "Authorization", "MARKER", "Cookie", "a=MARKER")

		spans := r.spans()
		assert.Equal(t, shopTree("GET /products/{id}", "resolve_page_deps > catalog > query > rows > SELECT"), spans.Of(callerTrace).Paths())
		line := spans.One(t, "GET /products/{id}")
		assert.Equal(t, []string{"server", callerSpan, "280ms", "false"}, []string{line.Kind, line.Parent, line.Duration.String(), strconv.FormatBool(line.Failed)})
		assert.Equal(t, map[string]string{
			"lifecycle.line": "customer", "lifecycle.outcome": "ok", "http.request.method": "GET", "http.route": "/products/{id}",
			"http.response.status_code": "404", "url.path": "/products/7", "url.scheme": "https", "server.address": "shop.example",
			"server.port": "8443", "client.address": "192.0.2.1", "user_agent.original": "curl", "network.protocol.version": "1.1",
		}, line.Attrs)
		assert.Equal(t, map[string]string{
			"lifecycle.line": "customer", "lifecycle.stage": "resolve_page_deps", "lifecycle.outcome": "ok", "lifecycle.budget.seconds": "0.5",
			"lifecycle.blocking.command": "catalog", "lifecycle.blocking.module": "shop", "lifecycle.blocking.seconds": "0.25",
		}, spans.One(t, "resolve_page_deps").Attrs)
		assert.Equal(t, map[string]string{
			"lifecycle.line": "customer", "lifecycle.stage": "resolve_page_deps", "lifecycle.outcome": "ok",
			"lifecycle.command": "catalog", "lifecycle.module": "shop",
		}, spans.One(t, "catalog").Attrs)
		assert.NotContains(t, fmt.Sprint(spans), "MARKER")
	})
}

func TestFailuresOnSpans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(nil)
		require.Error(t, testkit.App(t, r.observe(), lifecycle.On(page, "sibling", testkit.Hang),
			lifecycle.On(user, "optional", testkit.Fail(errBoom), lifecycle.Optional()),
			lifecycle.On(page, "bad", func(context.Context) error { panic("oops") })).Run(t.Context(), lifecycle.LineCustomer))
		got := map[string]string{}
		for _, s := range r.spans() {
			got[s.Name] = fmt.Sprint(s.Attrs["lifecycle.outcome"], " ", s.Failed, " ", s.Attrs["exception.message"])
		}
		assert.Equal(t, map[string]string{
			"customer": "panic true ", "resolve_user_deps": "ok false ", "optional": "error true boom",
			"resolve_page_deps": "panic true ", "bad": "panic true panic: oops", "sibling": "canceled false ",
		}, got)
		assert.Contains(t, r.spans().One(t, "bad").Attrs["exception.stacktrace"], "trace_test.go")
	})
}

func TestAHandlersPanicAfterItsFirstByteIsAnErrorSpan(t *testing.T) {
	r := newRig(nil)
	h := httpline.Wrap(testkit.App(t, r.observe()), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusOK)
		panic(errBoom)
	}))
	assert.PanicsWithValue(t, errBoom, func() { h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)) })
	assert.True(t, r.spans().One(t, "GET").Failed)
}

func TestWhatCallersSend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, header := range []string{"garbage", "00-" + strings.Repeat("0", 32) + "-" + callerSpan + "-01", strings.Repeat("a=b,", 100_000)} {
			r := newRig(nil)
			w := call(t, httpline.Wrap(testkit.App(t, r.observe()), products(200)), "BREW", "/pot", "traceparent", header, "baggage", header, "User-Agent", header)
			assert.Equal(t, 404, w.Code)
			line := r.spans().One(t, "HTTP")
			assert.Empty(t, line.Parent)
			assert.Equal(t, "_OTHER BREW", line.Attrs["http.request.method"]+" "+line.Attrs["http.request.method_original"])
			assert.LessOrEqual(t, len(line.Attrs["user_agent.original"]), 1024)
		}
	})
}

func TestKnownMethodsCanBeSet(t *testing.T) {
	t.Setenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", `"GET, PROPFIND"`)
	synctest.Test(t, func(t *testing.T) {
		r := newRig(nil)
		call(t, httpline.Wrap(testkit.App(t, r.observe()), nil), "PROPFIND", "/")
		assert.Equal(t, []string{"PROPFIND"}, r.spans().Paths())
	})
}

func TestAPublicEndpointLinksToItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(0)))
		app := testkit.App(t, r.observe(), lifecycle.On(user, "look", func(ctx context.Context) error {
			assert.Zero(t, baggage.FromContext(ctx).Len())
			return nil
		}))
		public := httpline.Public(testkit.Everyone)
		call(t, httpline.Wrap(app, products(200), public), "GET", "/products/1", "traceparent", sampledCaller, "baggage", "a=b")
		assert.Empty(t, r.spans(), "a stranger cannot force sampling")

		call(t, httpline.Wrap(app, products(500), public), "GET", "/products/1", "traceparent", sampledCaller)
		line := r.spans().One(t, "GET /products/{id}")
		assert.NotEqual(t, callerTrace, line.TraceID)
		assert.Empty(t, line.Parent)
		assert.Equal(t, callerTrace, line.Attrs["link"])
	})
}

func TestDroppedRunsAreKeptForAReason(t *testing.T) {
	testkit.CaptureLog(t)
	slowClear := lifecycle.Budget(lifecycle.StageClear, time.Microsecond)
	for name, c := range map[string]struct {
		catalog func(context.Context) error
		status  int
		extra   lifecycle.Option
		reason  string
	}{
		"quick":      {testkit.Nothing, 404, lifecycle.Module("none"), ""},
		"slow":       {testkit.Take(time.Second), 200, lifecycle.Module("none"), "budget"},
		"5xx":        {testkit.Nothing, 503, lifecycle.Module("none"), "status_5xx"},
		"slow clear": {testkit.Nothing, 200, slowClear, "budget"},
		"failure":    {testkit.Fail(errBoom), 200, slowClear, "failure"},
	} {
		for _, caller := range []string{"", "00-" + callerTrace + "-" + callerSpan + "-00"} {
			t.Run(name+" "+caller, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					r, began := newRig(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(0))), time.Now()
					app := testkit.App(t, r.observe(), shop(c.catalog), c.extra)
					w := call(t, httpline.Wrap(app, products(c.status), httpline.ServerTiming(testkit.Everyone)), "GET", "/products/1", "traceparent", caller)
					if c.reason == "" {
						assert.Empty(t, r.Started())
						return
					}
					timings := testkit.ServerTiming(t, w.Header())
					traceID, spanID := timings.IDs()
					spans, want := r.spans(), shopTree("GET /products/{id}")
					if c.reason == "failure" {
						want = slices.DeleteFunc(want, func(p string) bool { return strings.Contains(p, "generate_page") })
					}
					assert.Equal(t, want, spans.Paths())
					assert.Len(t, spans.Of(traceID), len(want))
					line := spans.One(t, "GET /products/{id}")
					assert.Equal(t, spanID, line.ID)
					assert.Equal(t, caller != "", line.Parent == callerSpan)
					assert.Equal(t, c.reason, line.Attrs["lifecycle.keep_reason"])
					assert.Equal(t, c.reason != "budget", line.Failed)
					assert.Equal(t, 10*time.Millisecond, spans.One(t, "catalog").Start.Sub(began))
					assert.Equal(t, timings.Get("resolve_page_deps.catalog").Dur, spans.One(t, "catalog").Duration)
				})
			})
		}
	}
}

func TestKeepingIsRateLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, reg := newRig(sdktrace.TraceIDRatioBased(0)), prometheus.NewRegistry()
		m, err := metrics.New(reg)
		require.NoError(t, err)
		// Metrics come first here, and still learn what the tracer decided.
		app := testkit.App(t, lifecycle.Observe(m), r.observe(trace.KeepLimit(1, 3)), lifecycle.On(user, "fail", testkit.Fail(errBoom)))
		for i := range 20 {
			if i == 10 {
				time.Sleep(2 * time.Second)
			}
			require.Error(t, app.Run(t.Context(), lifecycle.LineCustomer))
		}
		series := testkit.Gather(t, reg)
		assert.Len(t, r.spans(), 5*3)
		assert.EqualValues(t, 5, series.Value("lifecycle_traces_kept_total", "reason=failure"))
		assert.EqualValues(t, 15, series.Value("lifecycle_traces_refused_total"))
		exemplars := series.Exemplars("lifecycle_line_duration_seconds")
		require.Len(t, exemplars, 1)
		assert.NotEmpty(t, r.spans().Of(exemplars[0]))
	})
}

func TestNothingIsKeptWhereNothingCanBe(t *testing.T) {
	for name, sampler := range map[string]sdktrace.Sampler{
		"always off":          exporters.Sampler(sdktrace.NeverSample()),
		"off but for parents": exporters.Sampler(sdktrace.ParentBased(sdktrace.NeverSample())),
		"a plain sampler":     sdktrace.TraceIDRatioBased(0),
	} {
		recorder := tracetest.NewSpanRecorder()
		records, observe := testkit.NewRecords()
		tp := sdktrace.NewTracerProvider(sdktrace.WithSampler(sampler), sdktrace.WithSpanProcessor(recorder))
		require.Error(t, testkit.App(t, observe, lifecycle.Observe(trace.New(tp)), lifecycle.On(user, "fail", testkit.Fail(errBoom))).Run(t.Context(), lifecycle.LineCustomer))
		got := records.Next(t).Trace
		assert.False(t, got.Kept || got.Refused, name)
		assert.Empty(t, recorder.Ended(), name)
	}
}

func TestAStreamsSpansRunToItsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(nil)
		call(t, httpline.Wrap(testkit.App(t, r.observe()), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.(http.Flusher).Flush()
			time.Sleep(time.Second)
		})), "GET", "/")
		require.Len(t, r.spans(), 3)
		for _, s := range r.spans() {
			assert.Equal(t, time.Second, s.Duration)
			assert.Empty(t, s.Attrs["lifecycle.keep_reason"])
		}
	})
}

type brokenProcessor struct{ *tracetest.SpanRecorder }

func (brokenProcessor) OnStart(_ context.Context, s sdktrace.ReadWriteSpan) {
	if s.Name() != "customer" {
		panic("broken")
	}
}

func TestABrokenProviderDoesNotFailTheRun(t *testing.T) {
	testkit.CaptureLog(t)
	tp := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(brokenProcessor{tracetest.NewSpanRecorder()}))
	require.NoError(t, testkit.App(t, lifecycle.Observe(trace.New(tp)), shop(testkit.Nothing)).Run(t.Context(), lifecycle.LineCustomer))

	_, err := lifecycle.New(lifecycle.Observe(trace.New(tp), trace.New(tp)))
	assert.ErrorContains(t, err, "several observers make spans")
}
