package lifecycle_test

import (
	"context"
	"fmt"
	"net"
	"path"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace"
)

// remote is what an instrumented client does: it waits for d inside a span.
func remote(ctx context.Context, name string, d time.Duration) {
	inSpan(ctx, name, oteltrace.SpanKindClient, func(context.Context) { time.Sleep(d) })
}

func inSpan(ctx context.Context, name string, kind oteltrace.SpanKind, fn func(context.Context)) {
	ctx, span := oteltrace.SpanFromContext(ctx).TracerProvider().Tracer("library").Start(ctx, name, oteltrace.WithSpanKind(kind))
	defer span.End()
	fn(ctx)
}

func inStep(ctx context.Context, name string, fn func(context.Context)) {
	_ = lifecycle.Step(ctx, name, func(ctx context.Context) error { fn(ctx); return nil })
}

func sleeps(d time.Duration) func(context.Context) { return func(context.Context) { time.Sleep(d) } }

func times(n int, fn func()) {
	for range n {
		fn()
	}
}

func atOnce(n int, fn func()) {
	var wg sync.WaitGroup
	times(n, func() { wg.Go(fn) })
	wg.Wait()
}

// causeOfHandler serves one call under a budget of 5 s.
func causeOfHandler(t *testing.T, handler func(context.Context, *lifecycle.Call), observers ...lifecycle.Observer) *lifecycle.Cause {
	provider := exporters.NewTracerProvider(sdktrace.NeverSample())
	runner := testkit.App(t, lifecycle.Budget(lifecycle.StageGeneratePage, 5*time.Second),
		lifecycle.Observe(append(observers, trace.New(provider))...))
	call, err := runner.Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{Handler: true})
	require.NoError(t, err)
	require.NoError(t, call.Do(func(ctx context.Context) error { handler(ctx, call); return nil }))
	require.NoError(t, call.EndAndWait(lifecycle.Result{}))
	time.Sleep(time.Hour) // for what was left running
	return call.Record().Cause
}

func TestTheVerdictFromSpansAndSteps(t *testing.T) {
	const s, unknown = time.Second, "cause unknown: stacks are not sampled"
	pause := func(ctx context.Context, d time.Duration) {
		lifecycle.Current(ctx).Pause()
		time.Sleep(d)
		lifecycle.Current(ctx).Resume()
	}
	for _, c := range []struct {
		name, want string
		handler    func(context.Context, *lifecycle.Call)
	}{
		{"no evidence", unknown, func(context.Context, *lifecycle.Call) { time.Sleep(10 * s) }},
		{"a call of half", "5.0 s waiting for users", func(ctx context.Context, _ *lifecycle.Call) {
			remote(ctx, "users", 5*s)
			time.Sleep(5 * s)
		}},
		{"a call of less", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			remote(ctx, "users", 4*s)
			remote(ctx, "orders", 4*s)
			time.Sleep(2 * s)
		}},
		{"a span that is no call", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			inSpan(ctx, "render", oteltrace.SpanKindInternal, sleeps(10*s))
		}},
		{"the longer of two at once", "10.0 s waiting for orders", func(ctx context.Context, _ *lifecycle.Call) {
			go remote(ctx, "users", 8*s)
			remote(ctx, "orders", 10*s)
		}},
		{"one slow call among its like", "6.0 s waiting for users", func(ctx context.Context, _ *lifecycle.Call) {
			times(4, func() { remote(ctx, "users", s) })
			remote(ctx, "users", 6*s)
		}},
		{"five calls, with others between", "10.0 s waiting for 5 calls of users", func(ctx context.Context, _ *lifecycle.Call) {
			times(5, func() { remote(ctx, "users", 2*s); remote(ctx, "orders", s) })
		}},
		{"four calls", unknown, func(ctx context.Context, _ *lifecycle.Call) { times(4, func() { remote(ctx, "users", 2*s) }) }},
		{"calls that overlap count once", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			atOnce(10, func() { remote(ctx, "users", 2*s) })
			time.Sleep(8 * s)
		}},
		{"two layers report one call", "10.0 s waiting for 5 calls of users", func(ctx context.Context, _ *lifecycle.Call) {
			times(5, func() {
				inSpan(ctx, "users", oteltrace.SpanKindClient, func(ctx context.Context) { remote(ctx, "users", 2*s) })
			})
		}},
		{"a call that nobody waits for", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			go remote(context.WithoutCancel(ctx), "audit", 20*s)
			time.Sleep(10 * s)
		}},
		{"a call during an upload", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			inSpan(ctx, "proxy", oteltrace.SpanKindClient, func(ctx context.Context) { pause(ctx, 20*s) })
			time.Sleep(10 * s)
		}},
		{"a call after an upload", "10.0 s waiting for users", func(ctx context.Context, _ *lifecycle.Call) {
			pause(ctx, 20*s)
			remote(ctx, "users", 10*s)
		}},
		{"a call inside a stream", unknown, func(ctx context.Context, call *lifecycle.Call) {
			time.Sleep(10 * s)
			call.Stream(true)
			remote(ctx, "events", 100*s)
		}},
		{"a call inside a step", "10.0 s waiting for users", func(ctx context.Context, _ *lifecycle.Call) {
			inStep(ctx, "load", func(ctx context.Context) { remote(ctx, "users", 10*s) })
		}},
		{"the inner step", "7.0 s in step inner", func(ctx context.Context, _ *lifecycle.Call) {
			inStep(ctx, "outer", func(ctx context.Context) { time.Sleep(3 * s); inStep(ctx, "inner", sleeps(7*s)) })
		}},
		{"a step in a loop", "10.0 s in step row", func(ctx context.Context, _ *lifecycle.Call) {
			times(10, func() { inStep(ctx, "row", sleeps(s)) })
		}},
		{"steps that overlap count once", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			atOnce(10, func() { inStep(ctx, "row", sleeps(2*s)) })
			time.Sleep(8 * s)
		}},
		{"a step that nobody waits for", unknown, func(ctx context.Context, _ *lifecycle.Call) {
			go inStep(ctx, "audit", sleeps(20*s))
			time.Sleep(10 * s)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { assert.Equal(t, c.want, fmt.Sprint(causeOfHandler(t, c.handler))) })
		})
	}
}

func TestStacksGiveACallItsLineAndBeatAStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sampler, err := stacks.New()
		require.NoError(t, err)
		defer sampler.Shutdown()

		cause := causeOfHandler(t, func(ctx context.Context, _ *lifecycle.Call) {
			sleeps(14 * time.Second)(ctx)
			remote(ctx, "users", 16*time.Second)
		}, sampler)
		assert.Equal(t, lifecycle.CauseCall, cause.Kind)
		assert.Equal(t, 1, cause.Count)
		assert.Contains(t, path.Base(cause.Frame.Function), "remote")

		cause = causeOfHandler(t, func(ctx context.Context, _ *lifecycle.Call) { inStep(ctx, "load", sleeps(30*time.Second)) }, sampler)
		assert.Equal(t, lifecycle.CauseSleep, cause.Kind)
	})
}

// query looks to the sampler like a wait for the network.
func query(ctx context.Context, name string, d time.Duration) {
	inSpan(ctx, name, oteltrace.SpanKindClient, func(context.Context) {
		conn, _ := net.Pipe()
		_ = conn.SetDeadline(time.Now().Add(d))
		_, _ = conn.Read(make([]byte, 1))
	})
}

func TestALoopThatOutlastsTheRecordIsStillARepeatedCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sampler, err := stacks.New()
		require.NoError(t, err)
		defer sampler.Shutdown()

		cause := causeOfHandler(t, func(ctx context.Context, _ *lifecycle.Call) {
			times(5000, func() { query(ctx, "users", 7*time.Millisecond) })
		}, sampler)
		assert.Contains(t, cause.String(), "35.0 s waiting for at least 1000 calls of users in ")

		cause = causeOfHandler(t, func(ctx context.Context, _ *lifecycle.Call) {
			times(1000, func() { query(ctx, "users", 7*time.Millisecond) })
			query(ctx, "report", time.Minute)
		}, sampler)
		assert.Equal(t, lifecycle.CauseNetwork, cause.Kind, "the slow call was not recorded, and the loop is not to blame")
	})
}
