package viewer_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestTheLastOfParallelCommandsIsBlamedForItsLead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open()
		app := newApp(t, v, lifecycle.Budget(deps, 250*ms), lifecycle.On(lifecycle.StageInit, "connect", takes(time.Second)),
			lifecycle.On(user, "session", takes(25*ms)), lifecycle.On(lifecycle.StageClear, "audit", takes(400*ms)),
			lifecycle.On(deps, "a", takes(10*ms)), lifecycle.On(deps, "c", takes(300*ms)), lifecycle.On(deps, "b", takes(200*ms)))
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
		require.NoError(t, app.Run(t.Context(), lifecycle.LineInit))

		require.Equal(t, []part{
			{Command: "a", Outcome: "ok", Steps: []part{}},
			{Command: "c", Outcome: "ok", Steps: []part{}, Blocker: true, Blocking: 100},
			{Command: "b", Outcome: "ok", Steps: []part{}},
		}, read[lookup](t, v, "run=1").Runs[0].Stages[1].Commands)
		o := read[overview](t, v, "")
		require.Equal(t, []part{
			{Line: "customer", Stage: string(deps), Command: "c", Runs: 1, P50: 300, P95: 300, Blocking: 100, Share: 0.8},
			{Line: "customer", Stage: string(user), Command: "session", Runs: 1, P50: 25, P95: 25, Blocking: 25, Share: 0.2},
		}, o.Costs)
		require.Equal(t, []blame{{Reason: "budget", Stage: string(deps), Command: "c", Runs: 1}}, o.Findings)
		require.Contains(t, get(v, "/").Body.String(), culprit("c"))
		require.Contains(t, get(v, "/?run=1").Body.String(), "<b>100 ms</b> for it alone")

		time.Sleep(6 * time.Minute)
		o = read[overview](t, v, "")
		require.Empty(t, o.Findings, "old trouble is no news")
		require.Len(t, o.Slow.Runs, 1)
	})
}

func TestBlame(t *testing.T) {
	boom := fails(errors.New("boom"))
	awaitCancel := func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }
	for name, tc := range map[string]struct {
		wiring                lifecycle.Option
		status                int
		reason, command, text string
		failed                int
	}{
		"an error, not the cancelled sibling": {
			lifecycle.Module("m", lifecycle.On(deps, "sibling", awaitCancel), lifecycle.On(deps, "x", boom)), 200, "failure", "x", "boom", 1,
		},
		"a panic, with its stack": {
			lifecycle.On(deps, "x", func(context.Context) error { panic("oops") }), 200, "failure", "x", "blame_test.go", 1,
		},
		"a timeout":           {lifecycle.On(deps, "x", awaitCancel, lifecycle.Timeout(time.Second)), 200, "failure", "x", "Timed out", 1},
		"a failure in clear":  {lifecycle.On(lifecycle.StageClear, "x", boom), 200, "failure", "x", "boom", 1},
		"an optional failure": {lifecycle.On(deps, "x", boom, lifecycle.Optional()), 200, "optional_failure", "x", "the run went on", 0},
		"a handler's 503":     {lifecycle.On(deps, "x", takes(ms)), 503, "status_5xx", "handler", "server error", 1},
		"a healthy run":       {lifecycle.On(deps, "x", takes(ms)), 200, "longest", "x", "Within budget", 0},
		"an early 503": {
			lifecycle.On(deps, "x", fails(httpline.Respond(answers(503)))), 200, "", "", "skipped", 1,
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				v := open()
				quiet := httpline.OnError(func(http.ResponseWriter, *http.Request, error) {})
				testkit.CaptureLog(t)
				get(httpline.Wrap(newApp(t, v, tc.wiring), answers(tc.status), quiet), "/")
				synctest.Wait()

				got := read[lookup](t, v, "run=1").Runs[0].Blame
				require.Equal(t, []string{tc.reason, tc.command}, []string{got.Reason, got.Command})
				require.Contains(t, get(v, "/?run=1").Body.String(), tc.text)
				o := read[overview](t, v, "")
				require.Len(t, o.Failed.Runs, tc.failed)
				require.Empty(t, o.Slow.Runs)
				require.Equal(t, http.StatusOK, get(v, "/").Code)
			})
		})
	}
}

func answers(status int) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
}

func TestAHungCommandIsNamedWhileItHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, release := open(), make(chan struct{})
		app := newApp(t, v, traced(sdktrace.NeverSample()),
			lifecycle.On(deps, "quick", nothing), lifecycle.Module("stock", lifecycle.On(deps, "count", until(release))))
		go func() { _ = app.Run(inTrace(t.Context()), lifecycle.LineCustomer) }()
		time.Sleep(time.Second)
		require.Equal(t, []flight{{Stage: string(deps), Waiting: []part{{Command: "count"}}}}, read[overview](t, v, "").InFlight)
		require.Empty(t, read[overview](t, v, "").Findings, "so far it is only slow")

		for range 120 {
			go func() { _ = app.Run(t.Context(), lifecycle.LineCustomer) }()
		}
		time.Sleep(3 * time.Second)
		o := read[overview](t, v, "")
		require.Equal(t, []blame{{Reason: "stuck", Stage: string(deps), Module: "stock", Command: "count", Runs: 121}}, o.Findings)
		require.Len(t, o.InFlight, 100)
		require.Equal(t, 121, o.InFlightTotal)
		require.Contains(t, get(v, "/").Body.String(), culprit("stock/count"))
		page := get(v, "/?trace="+traceID)
		require.Contains(t, page.Body.String(), culprit("stock/count"))
		require.Equal(t, "2", page.Header().Get("Refresh"))

		close(release)
		synctest.Wait()
		require.Empty(t, read[overview](t, v, "").InFlight)
		require.Empty(t, get(v, "/?trace="+traceID).Header().Get("Refresh"))
	})
}

func TestAStreamIsNotStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, release := open(), make(chan struct{})
		app := newApp(t, v)
		go get(httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-release
		})), "/events")
		time.Sleep(time.Hour)
		o := read[overview](t, v, "")
		require.True(t, o.InFlight[0].Expected)
		require.Empty(t, o.Findings)

		close(release)
		synctest.Wait()
		require.Empty(t, read[overview](t, v, "").Slow.Runs)
		require.Contains(t, get(v, "/?run=1").Body.String(), "end at <b>1h0m0s</b>")
	})
}

func TestARunInClearAlreadyHasItsWaterfall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, release := open(), make(chan struct{})
		app := newApp(t, v, traced(sdktrace.NeverSample()),
			lifecycle.On(deps, "load", takes(ms)), lifecycle.On(lifecycle.StageClear, "audit", until(release)))
		go func() { _ = app.Run(inTrace(t.Context()), lifecycle.LineCustomer) }()
		time.Sleep(3 * time.Second)
		found := read[lookup](t, v, "trace="+traceID)
		require.Equal(t, []flight{{Stage: "clear", Stuck: true, Waiting: []part{{Command: "audit"}}}}, found.InFlight)
		require.Len(t, found.Runs, 1)
		require.True(t, found.Runs[0].Clearing)
		require.Len(t, found.Runs[0].Stages, 1)
		require.Contains(t, get(v, "/?trace="+traceID).Body.String(), "clear has not ended")

		close(release)
		synctest.Wait()
		found = read[lookup](t, v, "trace="+traceID)
		require.Empty(t, found.InFlight)
		require.Len(t, found.Runs, 1)
		require.False(t, found.Runs[0].Clearing)
		require.Equal(t, blame{Reason: "budget", Stage: "clear", Command: "audit"}, found.Runs[0].Blame)
	})
}
