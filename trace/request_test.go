package trace_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	oteltrace "go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace"
)

func (s *service) serve(ctx context.Context, t *testing.T, req *lifecycle.Request, result lifecycle.Result) *lifecycle.Record {
	call, err := s.app(t).Begin(ctx, lifecycle.LineCustomer, req)
	require.NoError(t, err)
	require.NoError(t, call.Do(nil))
	call.End(result)
	return s.records.Next(t)
}

func TestTheSpanOfAnAdaptersRequest(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		ctx, loop := s.provider.Tracer("worker").Start(t.Context(), "poll")
		defer loop.End()
		s.serve(ctx, t, &lifecycle.Request{
			Name: "process orders", Consumer: true, Route: "orders", Peer: "10.0.0.1:9092", Header: map[string][]string{"traceparent": {sampledCaller}},
			Attrs: []slog.Attr{slog.Group("messaging", "system", "kafka"), slog.Uint64("offset", 7), slog.Duration("age", 1500*ms), slog.String("state", "new"), {}},
		}, lifecycle.Result{Attrs: []slog.Attr{slog.String("state", "done"), slog.Any("retry", &url.Error{Op: "Get", URL: "http://a/?b=c", Err: errBoom})}})

		line := s.spans(t).One(t, "process orders")
		assert.Equal(t, []string{"CONSUMER", callerTrace, callerSpan}, []string{line.Kind, line.TraceID, line.Parent})
		assert.Equal(t, map[string]string{
			"lifecycle.line": "customer", "lifecycle.outcome": "ok", "lifecycle.route": "orders", "network.peer.address": "10.0.0.1",
			"messaging.system": "kafka", "offset": "7", "age": "1.5", "state": "done", "retry": `Get "http://a/?…": boom`,
		}, line.Attrs)
	})
}

func TestAJobLinksToTheRunThatQueuedIt(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		var queued oteltrace.Span
		request := s.run(t, lifecycle.On(page, "enqueue", func(ctx context.Context) error { queued = oteltrace.SpanFromContext(ctx); return nil }))
		s.serve(oteltrace.ContextWithSpan(t.Context(), queued), t, &lifecycle.Request{Name: "job"}, lifecycle.Result{ServerFault: true})

		job := s.spans(t).One(t, "job")
		assert.Equal(t, []string{"", "_OTHER"}, []string{job.Parent, job.Attrs["error.type"]})
		require.Len(t, job.Raw.GetLinks(), 1)
		assert.Equal(t, request.Trace.ID[:], job.Raw.GetLinks()[0].GetTraceId())
	})
}

func TestTheSpanOfAnRPC(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		rpc := func(method, code string) *lifecycle.Request {
			return &lifecycle.Request{
				RPC: &lifecycle.RPCRecord{Method: method, Code: code}, Route: method,
				Host: "cart:443", Peer: "10.0.0.1:5000", URL: &url.URL{Path: "/shop.Cart/Get"},
			}
		}
		fault := lifecycle.Result{ServerFault: true}
		assert.Equal(t, lifecycle.KeepStatus5xx, s.serve(t.Context(), t, rpc("shop.Cart/Get", "UNAVAILABLE"), fault).Trace.KeepReason)
		s.serve(t.Context(), t, rpc("_OTHER", "UNIMPLEMENTED"), fault)

		spans := s.spans(t)
		line := spans.One(t, "shop.Cart/Get")
		delete(line.Attrs, "lifecycle.kept")
		assert.Equal(t, "SERVER true", fmt.Sprint(line.Kind, " ", line.Failed))
		assert.Equal(t, map[string]string{
			"lifecycle.line": "customer", "lifecycle.outcome": "ok", "lifecycle.route": "shop.Cart/Get", "lifecycle.keep_reason": "status_5xx",
			"rpc.system.name": "grpc", "rpc.method": "shop.Cart/Get", "rpc.status_code": "UNAVAILABLE", "error.type": "UNAVAILABLE",
			"server.address": "cart", "server.port": "443", "client.address": "10.0.0.1",
		}, line.Attrs)
		assert.Equal(t, "shop.Cart/Get", spans.One(t, "grpc").Attrs["rpc.method_original"])
	})
}

func TestAFailureThatIsAnswered404MarksOnlyItsCommand(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		app := s.app(t, lifecycle.On(page, "load", testkit.Fail(&url.Error{Op: "Get", URL: "https://ann:MARKER@a.example/b?token=MARKER", Err: errBoom})))
		httpline.Wrap(app, nil, httpline.OnError(func(w http.ResponseWriter, r *http.Request, _ error) { http.NotFound(w, r) })).
			ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
		s.records.Next(t)

		spans := s.spans(t)
		line, load := spans.One(t, "GET"), spans.One(t, "load")
		assert.False(t, line.Failed)
		assert.NotContains(t, line.Attrs, "error.type")
		assert.True(t, load.Failed)
		assert.Equal(t, `Get "https://…@a.example/b?…": boom`, load.Raw.GetStatus().GetMessage())
		assert.NotContains(t, load.Raw.String(), "MARKER")
	})
}

func TestAFailedCleanUpHasASpan(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		s.run(t, lifecycle.On(page, "open", func(ctx context.Context) error {
			return lifecycle.Cleanup(ctx, func(context.Context) error {
				time.Sleep(ms)
				return errors.New("commit failed")
			})
		}))
		spans := s.spans(t)
		cleanup := spans.One(t, "cleanup")
		assert.Equal(t, spans.One(t, "customer").ID, cleanup.Parent)
		assert.Equal(t, ms, cleanup.Duration)
		assert.Equal(t, "clean-up: commit failed", cleanup.Raw.GetStatus().GetMessage())
		assert.Equal(t, map[string]string{
			"lifecycle.line": "customer", "lifecycle.outcome": "error", "error.type": "error", "lifecycle.keep_reason": "failure",
		}, cleanup.Attrs)
	})
}

func serveWithBase(base context.Context, t *testing.T, h http.Handler) string {
	server := httptest.NewUnstartedServer(h)
	server.Config.BaseContext = func(net.Listener) context.Context { return base }
	server.Start()
	t.Cleanup(server.Close)
	return server.URL
}

func TestAStartUpSpanInTheBaseContextIsNoParent(t *testing.T) {
	for _, state := range []string{"ended", "running", "running under another", "an earlier run's"} {
		t.Run(state, func(t *testing.T) {
			everyWay(t, func(t *testing.T, s *service) {
				base, startUp := s.provider.Tracer("main").Start(t.Context(), "start-up")
				defer startUp.End()
				switch state {
				case "ended":
					startUp.End()
				case "running under another":
					base, startUp = s.provider.Tracer("main").Start(base, "listen")
					defer startUp.End()
				case "an earlier run's":
					s.run(t, lifecycle.On(page, "keep", func(ctx context.Context) error { base = context.WithoutCancel(ctx); return nil }))
					base = oteltrace.ContextWithSpan(t.Context(), oteltrace.SpanFromContext(base))
				}
				address := serveWithBase(base, t, httpline.Wrap(s.app(t), products(500))) + "/products/1"
				traces := map[lifecycle.TraceID]bool{lifecycle.TraceID(oteltrace.SpanContextFromContext(base).TraceID()): true}
				for _, caller := range []string{"", sampledCaller, ""} {
					testkit.Get(t, address, "traceparent", caller)
					traces[s.records.Next(t).Trace.ID] = true
				}
				assert.Len(t, traces, 4)
				spans := s.spans(t).Named("GET /products/{id}")
				require.Len(t, spans, 3)
				assert.Equal(t, callerSpan, spans.Of(callerTrace).One(t, "GET /products/{id}").Parent)
			})
		})
	}
}

func TestServersWithStartUpSpansOfTheirOwnShareARunner(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		wrapped := httpline.Wrap(s.app(t), products(500))
		var addresses []string
		for range 2 {
			base, startUp := s.provider.Tracer("main").Start(t.Context(), "start-up")
			defer startUp.End()
			addresses = append(addresses, serveWithBase(base, t, http.TimeoutHandler(wrapped, time.Minute, "")))
		}
		for i := range 4 {
			testkit.Get(t, addresses[i%2]+"/products/1")
			s.records.Next(t)
		}
		assert.Len(t, s.spans(t).Named("GET /products/{id}"), 4)
	})
}

func TestAStartUpSpanBehindADetachedContextIsKnownWhenItComesAgain(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		wrapped := httpline.Wrap(s.app(t), products(500))
		base, startUp := s.provider.Tracer("main").Start(t.Context(), "start-up")
		defer startUp.End()
		address := serveWithBase(base, t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			wrapped.ServeHTTP(w, r.WithContext(context.WithoutCancel(r.Context())))
		}))
		for range 3 {
			testkit.Get(t, address+"/products/1")
			s.records.Next(t)
		}
		assert.Len(t, s.spans(t).Named("GET /products/{id}"), 2)
	})
}

func TestMiddlewareThatTriesTwiceKeepsBothRunsUnderItsSpan(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		wrapped := httpline.Wrap(s.app(t), products(500))
		testkit.Get(t, serveWithBase(t.Context(), t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx, span := s.provider.Tracer("middleware").Start(r.Context(), "server", oteltrace.WithSpanKind(oteltrace.SpanKindServer))
			defer span.End()
			wrapped.ServeHTTP(httptest.NewRecorder(), r.WithContext(ctx))
			wrapped.ServeHTTP(w, r.WithContext(ctx))
		}))+"/products/1")
		first, second := s.records.Next(t), s.records.Next(t)
		assert.Equal(t, first.Trace.ID, second.Trace.ID)
	})
}

func TestAnotherServerSpanIsNotRepeated(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		wrapped, parents := httpline.Wrap(s.app(t), products(500)), make(chan string, 3)
		address := serveWithBase(t.Context(), t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx, span := s.provider.Tracer("middleware").Start(r.Context(), "server", oteltrace.WithSpanKind(oteltrace.SpanKindServer))
			defer span.End()
			parents <- span.SpanContext().SpanID().String()
			wrapped.ServeHTTP(w, r.WithContext(ctx))
		}))
		// The middleware does not trust its callers, and so neither does the line.
		for _, caller := range []string{sampledCaller, "", sampledCaller} {
			testkit.Get(t, address+"/products/1", "traceparent", caller)
			id := s.records.Next(t).Trace.ID.String()
			line := s.spans(t).Of(id).One(t, "customer")
			assert.Equal(t, []string{"INTERNAL", <-parents, "/products/{id}"}, []string{line.Kind, line.Parent, line.Attrs["http.route"]})
		}
	})
}

func TestAProviderThatDoesNothingLeavesTheCallersContextAlone(t *testing.T) {
	app := testkit.App(t, lifecycle.Observe(trace.New(noop.NewTracerProvider())), lifecycle.On(page, "load", func(ctx context.Context) error {
		return lifecycle.Step(ctx, "call", func(ctx context.Context) error {
			assert.False(t, oteltrace.SpanFromContext(ctx).IsRecording())
			assert.Equal(t, []string{"00", callerTrace, callerSpan, "01"}, traceparent(ctx))
			return nil
		})
	}))
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/products/1", nil)
	r.Header.Set("traceparent", sampledCaller)
	httpline.Wrap(app, products(200)).ServeHTTP(w, r)
	assert.Equal(t, http.StatusOK, w.Code)
}

func TestTheCodeOfACauseIsOnTheSpans(t *testing.T) {
	sampler, err := stacks.New()
	require.NoError(t, err)
	defer sampler.Shutdown()
	r := newRig(nil)
	records, observe := testkit.NewRecords()
	app := testkit.App(t, r.observe(), observe, lifecycle.Observe(sampler), lifecycle.Budget(page, 50*ms),
		lifecycle.On(page, "load", func(context.Context) error { time.Sleep(300 * ms); return nil }))
	var rec *lifecycle.Record
	testkit.Eventually(t, "a run with enough samples", func() bool {
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
		rec = records.Next(t)
		return rec.Cause.Kind == lifecycle.CauseSleep
	})
	at := rec.Cause.Frame
	for _, name := range []string{"customer", "load"} {
		attrs := r.spans().Of(rec.Trace.ID.String()).One(t, name).Attrs
		assert.Equal(t, []string{"sleep", at.Function, at.File, fmt.Sprint(at.Line)},
			[]string{attrs["lifecycle.cause.kind"], attrs["code.function.name"], attrs["code.file.path"], attrs["code.line.number"]})
		assert.Contains(t, attrs["code.stacktrace"], fmt.Sprintf("%s\n\t%s:%d\n", at.Function, at.File, at.Line))
	}
}
