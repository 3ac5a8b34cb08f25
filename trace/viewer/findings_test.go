package viewer_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace/viewer"
)

// slowService returns a function that makes one slow request with the given cause.
func slowService(t *testing.T, v *viewer.Viewer) func(route string, cause lifecycle.Cause) {
	var next lifecycle.Cause
	app := newApp(t, v, lifecycle.Observe(editing(func(rec *lifecycle.Record) { rec.Cause = new(next) })))
	h := handling(app, func(context.Context) { time.Sleep(max(next.Duration, time.Second)) })
	return func(route string, cause lifecycle.Cause) {
		next = cause
		get(h, route)
		synctest.Wait()
	}
}

func inFunction(kind lifecycle.CauseKind, name string, line int, took time.Duration) lifecycle.Cause {
	frame := lifecycle.Frame{Function: "example.com/shop/" + name, File: "/build/shop/store/store.go", Line: line}
	return lifecycle.Cause{Kind: kind, Name: frame.Function, Duration: took, Frame: frame, Stack: []lifecycle.Frame{frame}}
}

func TestFindingsAndCostsGoByRouteAndCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open()
		slow := slowService(t, v)
		slow("/a", inFunction(lifecycle.CauseLock, "store.total", 10, 4*time.Second))
		slow("/b", inFunction(lifecycle.CauseLock, "store.total", 10, 3*time.Second))
		slow("/a", lifecycle.Cause{Kind: lifecycle.CauseRepeatedCall, Name: "SELECT items", Count: 40, Duration: 2 * time.Second})
		for i := range 91 { // more than the list of slow runs holds
			slow("/a", inFunction(lifecycle.CauseCPU, "store.hash", 20+i%3, time.Second))
		}

		o := read[causeOverview](t, v, "")
		var findings, costs []string
		for _, f := range o.Findings {
			findings = append(findings, fmt.Sprint(f.Method, " ", f.Route, " ", f.Cause.Kind, " ", f.Runs))
		}
		for _, c := range o.Causes {
			costs = append(costs, fmt.Sprint(c.Route, " ", c.Cause.Kind, " ", c.Runs, c.Total, c.Share))
		}
		require.Equal(t, []string{"GET /a cpu 91", "GET /a repeated_call 1", "GET /b lock 1", "GET /a lock 1"}, findings)
		require.Equal(t, []string{"/a cpu 91 91000 0.91", "/a lock 1 4000 0.04", "/b lock 1 3000 0.03", "/a repeated_call 1 2000 0.02"}, costs)

		page := get(v, "/").Body.String()
		for _, want := range []string{culprit("store.total"), culprit("SELECT items"), ">store/<wbr>store.go:10<", "2.0 s waiting for 40 calls"} {
			require.Contains(t, page, want)
		}
		require.NotContains(t, page, `id="plan"`, "a service with no commands has no plan worth reading")

		o = read[causeOverview](t, v, "route=/b")
		require.Equal(t, []int{1, 1, 1}, []int{len(o.Findings), len(o.Causes), len(o.Routes)})
		require.NotContains(t, get(v, "/?route=/b").Body.String(), "store.hash")
		require.Contains(t, get(v, "/?route=/c").Body.String(), "no runs under this route")
	})
}

func TestASlowFunctionIsNotNamedForAPanic(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		testkit.CaptureLog(t)
		v := open()
		app := newApp(t, v, lifecycle.Observe(editing(func(rec *lifecycle.Record) {
			rec.Cause = new(inFunction(lifecycle.CauseLock, "store.total", 10, time.Second))
		})))
		require.Panics(t, func() { get(handling(app, func(context.Context) { time.Sleep(time.Second); panic("oops") }), "/a") })
		page := get(v, "/").Body.String()
		require.Contains(t, page, culprit("GET /a"))
		require.Regexp(t, `(?s)Panicked.*waiting for a lock.*store\.total.*oops`, page)
	})
}

func TestAFloodOfOneCauseHidesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open()
		app := newApp(t, v)
		h := handling(app, func(context.Context) { time.Sleep(time.Second) })
		get(h, "/rare")
		for range 400 {
			go get(h, "/common")
		}
		time.Sleep(2 * time.Second)

		o := read[causeOverview](t, v, "")
		require.Len(t, o.Findings, 2)
		require.Equal(t, "/rare", read[causeLookup](t, v, fmt.Sprint("run=", o.Findings[1].RunID)).Runs[0].Route)
		require.Equal(t, 400, o.Causes[0].Runs)
	})
}

func TestAnUnknownCauseSaysWhy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open()
		get(handling(newApp(t, v), func(context.Context) { time.Sleep(time.Second) }), "/report")
		cause := read[causeOverview](t, v, "").Findings[0].Cause
		require.Equal(t, "unknown", cause.Kind)
		require.NotEmpty(t, cause.Reason)
		for _, query := range []string{"/", "/?run=1"} {
			require.Contains(t, get(v, query).Body.String(), "Cause unknown:</b> "+cause.Reason)
			require.Contains(t, get(v, query).Body.String(), culprit("GET /report"))
		}
	})
}

func TestTheStepThatExplainsACommandIsNamed(t *testing.T) {
	step := func(ctx context.Context, name string, d time.Duration) { _ = lifecycle.Step(ctx, name, takes(d)) }
	for name, tc := range map[string]struct {
		want string
		work func(context.Context) error
	}{
		"by its own time, not its children's": {"inner", func(ctx context.Context) error {
			return lifecycle.Step(ctx, "outer", func(ctx context.Context) error { step(ctx, "inner", time.Second); return nil })
		}},
		"many short ones of one name": {"row", func(ctx context.Context) error {
			step(ctx, "open", 400*ms)
			for range 600 {
				step(ctx, "row", ms)
			}
			return nil
		}},
		"none that holds less than half": {"", func(ctx context.Context) error {
			for range 10 {
				go step(ctx, "parallel", 200*ms)
			}
			time.Sleep(time.Second)
			return nil
		}},
		"the innermost that failed": {"dial", func(ctx context.Context) error {
			err := lifecycle.Step(ctx, "query", func(ctx context.Context) error { return lifecycle.Step(ctx, "dial", fails(errors.New("refused"))) })
			_ = lifecycle.Step(ctx, "ignored", fails(errors.New("something else")))
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				v := open()
				_ = newApp(t, v, lifecycle.On(deps, "load", tc.work)).Run(t.Context(), lifecycle.LineCustomer)
				require.Equal(t, tc.want, read[causeOverview](t, v, "").Findings[0].Step)
				verdict, _, _ := strings.Cut(strings.SplitN(get(v, "/").Body.String(), "<main>", 2)[1], "</section>")
				require.Equal(t, tc.want != "", strings.Contains(strings.ToLower(verdict), "step "))
				require.Contains(t, verdict, tc.want)
			})
		})
	}
}

func TestFailuresOutsideCommandsAreFindings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		testkit.CaptureLog(t)
		v := open()
		get(httpline.Wrap(newApp(t, v, lifecycle.On(deps, "gate", fails(httpline.Respond(answers(503))))), nil), "/early")
		synctest.Wait()
		get(handling(newApp(t, v), func(ctx context.Context) {
			require.NoError(t, lifecycle.Cleanup(ctx, func(context.Context) error { time.Sleep(5 * ms); return errors.New("could not commit") }))
		}), "/pay")
		time.Sleep(time.Second)

		found := read[causeOverview](t, v, "").Findings
		require.Len(t, found, 2)
		require.Equal(t, []string{"failure", "clean-ups", "status_5xx", ""}, []string{found[0].Reason, found[0].Command, found[1].Reason, found[1].Command})
		require.Contains(t, found[0].Error, "could not commit")
		require.Equal(t, "error", read[causeLookup](t, v, "run=2").Runs[0].Cleanup.Outcome)
		require.Regexp(t, `class="row command cleanups bad guilty"`, get(v, "/?run=2").Body.String())
		require.Contains(t, get(v, "/").Body.String(), culprit("GET /early"))
	})
}

func TestACleanUpThatHangsIsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, release := open(), make(chan struct{})
		defer close(release)
		get(handling(newApp(t, v), func(ctx context.Context) { require.NoError(t, lifecycle.Cleanup(ctx, until(release))) }), "/")
		time.Sleep(3 * time.Second)
		require.Equal(t, []blame{{Reason: "stuck", Stage: "clear", Command: "clean-ups", Runs: 1}}, read[overview](t, v, "").Findings)
	})
}

func TestRoutesAreRankedByTheirTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, mux := open(), http.NewServeMux()
		mux.HandleFunc("GET /items/{id}", func(http.ResponseWriter, *http.Request) { time.Sleep(100 * ms) })
		mux.HandleFunc("PUT /items/{id}", func(w http.ResponseWriter, _ *http.Request) {
			time.Sleep(800 * ms)
			w.WriteHeader(http.StatusInternalServerError)
		})
		h := httpline.Wrap(newApp(t, v), mux)
		get(h, "/items/1")
		get(h, "/items/2")
		put, err := http.NewRequest(http.MethodPut, "/items/1", nil)
		require.NoError(t, err)
		h.ServeHTTP(get(answers(200), "/"), put)
		require.Equal(t, []fault{
			{Method: "PUT", Route: "/items/{id}", Runs: 1, Failures: 1, OverBudget: 1, Total: 800, Share: 0.8},
			{Method: "GET", Route: "/items/{id}", Runs: 2, Total: 200, Share: 0.2},
		}, read[causeOverview](t, v, "").Routes)
	})
}

func TestTheLimitsOfRoutesAndCausesAreShown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, n := open(), 0
		app := newApp(t, v, lifecycle.Observe(editing(func(rec *lifecycle.Record) { n++; rec.Route = fmt.Sprint("/", n) })))
		h := handling(app, func(context.Context) { time.Sleep(time.Second) })
		for range 520 {
			get(h, "/")
		}
		o := read[causeOverview](t, v, "")
		require.Equal(t, []int{501, 100, 420}, []int{len(o.Routes), len(o.Causes), o.ForgottenCauses})
		require.Equal(t, "_OTHER 20", fmt.Sprint(o.Routes[0].Route, " ", o.Routes[0].Runs))
		require.Equal(t, "/520", o.Causes[0].Route)
		page := get(v, "/").Body.String()
		require.Contains(t, page, "420 older causes")
		require.Contains(t, page, "past the limit of routes")
	})
}

func TestADeepStackKeepsTheGuiltyLineAndAllOfItStaysText(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, hostile := open(), `<script>"`+strings.Repeat("x", 5000)
		cause := lifecycle.Cause{Kind: lifecycle.CauseCall, Name: hostile, Count: 1, Duration: time.Second}
		for line := range 128 {
			cause.Stack = append(cause.Stack, lifecycle.Frame{Function: hostile, File: hostile + "/<script>.go", Line: line})
		}
		cause.Frame = cause.Stack[100]
		slowService(t, v)("/%3Cscript%3E", cause)

		stack := read[causeLookup](t, v, "run=1").Runs[0].Stack
		require.Equal(t, []int{64, 64}, []int{len(stack.Frames), stack.DroppedFrames})
		page := get(v, "/?run=1").Body.String()
		require.Regexp(t, `class="frame guilty">.*&lt;script&gt;.go:100<`, page)
		require.Contains(t, page, "64 more frames are not shown")
		for _, query := range []string{"", "run=1", "route=/%3Cscript%3E", "format=json", "run=1&format=json"} {
			body := get(v, "/?"+query).Body.String()
			require.NotContains(t, body, "<script")
			require.NotContains(t, body, strings.Repeat("x", 1000))
		}
	})
}
