package stacks_test

import (
	"context"
	"iter"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	oteltrace "go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"
	"golang.org/x/sync/errgroup"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace"
)

func timed(fn func()) { fn() }

func withRetries(fn func()) { timed(func() { timed(fn) }) }

// wrapperAtTwoDepths is briefly far down in timed, and then for long in nap beneath timed.
func wrapperAtTwoDepths(context.Context) {
	withRetries(func() { withRetries(func() { time.Sleep(slow / 10) }) })
	timed(func() { nap(slow) })
}

func slowRows(yield func(int) bool) {
	nap(slow)
	yield(1)
}

func pullFrom(rows iter.Seq[int]) {
	next, stop := iter.Pull(rows)
	defer stop()
	next()
}

func pullFromTwo(context.Context) {
	next, stop := iter.Pull(func(yield func(int) bool) { yield(1) })
	defer stop()
	next()
	pullFrom(slowRows)
}

func pullFromAPull(context.Context) { pullFrom(func(func(int) bool) { pullFrom(slowRows) }) }

func pullInAnErrgroup(context.Context) {
	var g errgroup.Group
	g.Go(func() error { pullFrom(slowRows); return nil })
	_ = g.Wait()
}

func deepInAnErrgroup(context.Context) {
	var g errgroup.Group
	g.Go(func() error { recurse(500); return nil })
	_ = g.Wait()
}

func twoKindsAtOnce(context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { nap(slow) })
	wg.Go(func() { awaitTimer(slow) })
	wg.Wait()
}

func TestAnUnknownCauseSaysWhichFunctionHoldsTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		assert.Regexp(t, `^cause unknown: the time is split between several kinds of work in stacks_test.twoKindsAtOnce \(blame_test.go:\d+\)$`,
			newService(t).serve(twoKindsAtOnce).String())
	})
}

func TestInnocentFunctionsAreNotNamed(t *testing.T) {
	for name, c := range map[string]struct {
		handler func(context.Context)
		want    string
	}{
		"a wrapper at two depths":      {wrapperAtTwoDepths, "sleep stacks_test.nap"},
		"a cut stack in an errgroup":   {deepInAnErrgroup, "sleep stacks_test.nap"},
		"iter.Pull":                    {func(context.Context) { pullFrom(slowRows) }, "sleep stacks_test.nap"},
		"iter.Pull beside an idle one": {pullFromTwo, "sleep stacks_test.nap"},
		"iter.Pull inside iter.Pull":   {pullFromAPull, "sleep stacks_test.nap"},
		"iter.Pull in an errgroup":     {pullInAnErrgroup, "channel stacks_test.pullFrom"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { assert.Equal(t, c.want, summary(newService(t).serve(c.handler))) })
		})
	}
}

// silentUpstream returns a proxy to a server that never answers. It has no function
// of the application on its stack.
func silentUpstream() http.Handler {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: "upstream.invalid"})
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {}
	proxy.Transport = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		time.AfterFunc(slow, func() { _ = server.Close() })
		return client, nil
	}}
	return proxy
}

func logRequests(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(w, r) })
}

func TestALibrarysHandlerIsNotBlamedOnTheApplication(t *testing.T) {
	routed := func(h http.Handler) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("/", h)
		return mux
	}
	for name, c := range map[string]struct {
		around func(http.Handler) http.Handler
		want   string
	}{
		"middleware around the router": {func(h http.Handler) http.Handler { return logRequests(routed(h)) }, "net/http.(*persistConn).roundTrip"},
		"a library's inlined closure":  {func(h http.Handler) http.Handler { return routed(http.StripPrefix("/files", h)) }, "net/http.(*persistConn).roundTrip"},
		"a handler that calls it":      {func(h http.Handler) http.Handler { return routed(logRequests(h)) }, "logRequests"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				records, collect := testkit.NewRecords()
				runner := testkit.App(t, collect, lifecycle.Observe(newService(t).sampler), lifecycle.Budget(lifecycle.StageGeneratePage, budget))
				httpline.Wrap(runner, c.around(silentUpstream())).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/files/a", nil))
				cause := records.Next(t).Cause
				require.NotNil(t, cause)
				assert.Equal(t, lifecycle.CauseNetwork, cause.Kind)
				assert.Contains(t, cause.Name, c.want)
			})
		})
	}
}

func TestALibrarysInlinedClosureIsNotTheApplications(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var wg sync.WaitGroup
		wg.Go(func() { time.Sleep(slow) })
		ready := sync.OnceFunc(wg.Wait)
		cause := newService(t).serve(func(context.Context) { awaitReady(ready) })
		require.NotNil(t, cause)
		assert.Equal(t, "lock stacks_test.awaitReady", summary(cause))
		assert.Equal(t, "blame_test.go", path.Base(cause.Frame.File))
	})
}

func awaitReady(ready func()) { ready() }

func TestRunsThatShareTheirCallersSpanIDAreToldApart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, lifecycle.Budget(lifecycle.StageGeneratePage, budget), lifecycle.Observe(trace.New(noop.NewTracerProvider())))
		caller := oteltrace.NewSpanContext(oteltrace.SpanContextConfig{TraceID: oteltrace.TraceID{1}, SpanID: oteltrace.SpanID{2}})
		ctx := oteltrace.ContextWithRemoteSpanContext(context.Background(), caller)
		var both sync.WaitGroup
		for range 2 {
			both.Go(func() {
				assert.Equal(t, lifecycle.CauseSleep, s.serveCall(ctx, func(context.Context, *lifecycle.Call) { nap(slow) }).Kind)
			})
		}
		both.Wait()
	})
}
