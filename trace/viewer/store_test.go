package viewer_test

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestEachKindOfRunSurvivesAFloodOfTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, work := open(), nothing
		app := newApp(t, v, traced(sdktrace.NeverSample()), lifecycle.On(lifecycle.StageInit, "connect", nothing),
			lifecycle.On(deps, "work", func(ctx context.Context) error { return work(ctx) }))
		flood := func(n int, fn func(context.Context) error) {
			work = fn
			for range n {
				_ = app.Run(t.Context(), lifecycle.LineCustomer)
			}
		}
		require.NoError(t, app.Run(t.Context(), lifecycle.LineInit))
		require.NoError(t, app.Run(inTrace(t.Context()), lifecycle.LineCustomer))
		require.Len(t, read[lookup](t, v, "trace="+traceID).Runs, 1)
		flood(1, takes(time.Second))
		flood(100, func(context.Context) error { time.Sleep(time.Second); return errors.New("slow and failed") })
		flood(1000, nothing)

		o := read[overview](t, v, "")
		require.Equal(t, []int{1102, 1, 100, 1}, []int{o.Recent.Total, o.Slow.Total, o.Failed.Total, o.Once.Total})
		require.Equal(t, []int{256, 1, 64, 1}, []int{len(o.Recent.Runs), len(o.Slow.Runs), len(o.Failed.Runs), len(o.Once.Runs)})
		require.Equal(t, 103, o.Failed.Runs[0].ID, "the latest comes first")
		require.Equal(t, "init", read[lookup](t, v, "run=1").Runs[0].Line)
		require.Equal(t, "budget", read[lookup](t, v, "run=3").Runs[0].Blame.Reason)
		require.Contains(t, read[lookup](t, v, "run=103").Runs[0].Error, "slow and failed")
		require.Contains(t, get(v, "/").Body.String(), "the latest 64 of 100")

		evicted := get(v, "/?trace="+traceID)
		require.Equal(t, http.StatusNotFound, evicted.Code)
		require.Contains(t, evicted.Body.String(), "Newer runs may have taken its room")
	})
}

func TestATraceWithSeveralRuns(t *testing.T) {
	v := open()
	app := newApp(t, v, traced(sdktrace.NeverSample()), lifecycle.On(deps, "load", fails(errors.New("no"))))
	require.Error(t, app.Run(inTrace(t.Context()), lifecycle.LineCustomer))
	require.Error(t, app.Run(t.Context(), lifecycle.LineCustomer))
	require.Error(t, app.Run(inTrace(t.Context()), lifecycle.LineSPA))

	for _, id := range []string{traceID, strings.ToUpper(traceID), "+" + traceID + "%0A", "00-" + traceID + "-00f067aa0ba902b7-01"} {
		runs := read[lookup](t, v, "trace="+id).Runs
		require.Len(t, runs, 2, id)
		require.Equal(t, []string{"customer", "spa"}, []string{runs[0].Line, runs[1].Line})
	}
	require.Equal(t, 2, strings.Count(get(v, "/?trace="+traceID).Body.String(), `class="waterfall"`))
}

func TestLinesAreMergedByName(t *testing.T) {
	v := open()
	first := newApp(t, v, lifecycle.On(deps, "shared", nothing), lifecycle.Budget(deps, time.Minute))
	second := newApp(t, v, lifecycle.InsertAfter(user, "flags"), lifecycle.On("flags", "fetch", nothing), lifecycle.Budget(deps, time.Minute),
		lifecycle.Action("/other", "unmatched", nothing), lifecycle.On(deps, "shared", nothing))
	require.NoError(t, first.Run(t.Context(), lifecycle.LineCustomer))
	get(httpline.Wrap(first, answers(200)), "/")
	get(httpline.Wrap(second, answers(200)), "/")

	runs, order := map[string]int{}, []string{}
	for _, l := range read[overview](t, v, "").Lines {
		for _, s := range l.Stages {
			for _, c := range s.Commands {
				if l.Line == "customer" {
					runs[c.Command], order = c.Runs, append(order, s.Stage+"."+c.Command)
				}
			}
		}
	}
	require.Equal(t, []string{"flags.fetch", "resolve_page_deps.shared", "resolve_page_deps.unmatched", "generate_page.handler"}, order)
	require.Equal(t, map[string]int{"fetch": 1, "shared": 3, "unmatched": 0, "handler": 2}, runs)
}

func TestAPlainHandlerDoesNotUpsetTheOrderOfStages(t *testing.T) {
	v := open()
	modular, plain := newApp(t, v, lifecycle.On(user, "session", nothing), lifecycle.On(deps, "load", nothing)), newApp(t, v)
	get(httpline.Wrap(plain, answers(200)), "/")
	get(httpline.Wrap(modular, answers(200)), "/")
	var order []string
	for _, s := range read[overview](t, v, "").Lines[0].Stages {
		order = append(order, s.Stage)
	}
	require.Equal(t, []string{"resolve_user_deps", "resolve_page_deps", "generate_page"}, order)
}

func TestPercentiles(t *testing.T) {
	for _, unit := range []time.Duration{time.Microsecond, 7 * ms, 10 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			v, d := open(), time.Duration(0)
			app := newApp(t, v, lifecycle.On(deps, "work", func(context.Context) error { d += unit; time.Sleep(d); return nil }))
			for range 100 {
				require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
			}
			line := read[overview](t, v, "").Lines[0]
			require.Equal(t, 500.0, line.Stages[0].Budget)
			for _, p := range []part{line, line.Stages[0], line.Stages[0].Commands[0]} {
				require.InEpsilon(t, 50*unit.Seconds()*1000, p.P50, 0.032)
				require.InEpsilon(t, 95*unit.Seconds()*1000, p.P95, 0.032)
			}
		})
	}
}

func TestOfManyStepsTheLongestAndTheFailedStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open()
		app := newApp(t, v, lifecycle.On(user, "other", nothing), lifecycle.On(deps, "loop", func(ctx context.Context) error {
			for range 997 {
				_ = lifecycle.Step(ctx, "row", takes(ms))
			}
			_ = lifecycle.Step(ctx, "broken", fails(errors.New(strings.Repeat("é", 5000))))
			_ = lifecycle.Step(ctx, "outer", func(ctx context.Context) error { return lifecycle.Step(ctx, "inner", takes(time.Second)) })
			return lifecycle.Step(ctx, "unmeasured", nothing)
		}))
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))

		r := read[lookup](t, v, "run=1").Runs[0]
		steps := r.Stages[1].Commands[0].Steps
		require.Len(t, steps, 100)
		require.Equal(t, []part{
			{Step: "broken", Outcome: "error", Error: strings.Repeat("é", 128)},
			{Step: "outer", Outcome: "ok"}, {Step: "inner", Outcome: "ok", Depth: 1},
		}, steps[97:])
		require.Equal(t, 901, r.DroppedSteps)
		require.Contains(t, get(v, "/?run=1").Body.String(), "901 more steps")
	})
}

func TestAStoredRunKeepsNothingOfItsRequestAlive(t *testing.T) {
	testkit.CaptureLog(t)
	v := open()
	var text weak.Pointer[byte]
	func() {
		// As in net/http, the path is a slice of something larger. So is the error.
		huge := "/page?" + strings.Repeat("x", 1<<20)
		text = weak.Make(unsafe.StringData(huge))
		app := newApp(t, open(), lifecycle.Observe(v), lifecycle.On(deps, "x", func(ctx context.Context) error {
			return errors.New(httpline.Request(ctx).URL.Path)
		}))
		r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
		require.NoError(t, err)
		r.URL.Path = huge[:5]
		httpline.Wrap(app, nil).ServeHTTP(get(answers(200), "/"), r)
	}()
	testkit.Eventually(t, "the request to be collected", func() bool { runtime.GC(); return text.Value() == nil })
	require.Equal(t, "/page", read[overview](t, v, "").Failed.Runs[0].Path)
}

type brokenError struct{}

func (brokenError) Error() string { panic("no text") }

func TestAnErrorThatPanicsLeavesTheViewerWorking(t *testing.T) {
	testkit.CaptureLog(t)
	v := open()
	app := newApp(t, v, lifecycle.On(user, "x", fails(brokenError{}), lifecycle.Optional()))
	require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
	o := read[overview](t, v, "")
	require.Len(t, o.Recent.Runs, 1)
	require.Equal(t, "optional_failure", o.Recent.Runs[0].Blame.Reason)
	require.Equal(t, 1, o.Lines[0].Stages[0].Commands[0].Failures)
}

func TestRunsReadersAndNewRunnersAtOnce(t *testing.T) {
	v := open()
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			app, err := lifecycle.New(lifecycle.Observe(v), traced(sdktrace.NeverSample()),
				lifecycle.On(deps, "x", fails(errors.New("no"))), lifecycle.On(lifecycle.StageClear, "y", nothing))
			if err != nil {
				t.Error(err)
				return
			}
			for i := range 200 {
				_ = app.Run(inTrace(t.Context()), lifecycle.LineCustomer)
				if i%100 == 50 {
					assert.Equal(t, http.StatusOK, get(v, "/?format=json").Code)
					assert.Equal(t, http.StatusOK, get(v, "/?format=json&trace="+traceID).Code)
				}
			}
		})
	}
	wg.Wait()
	o := read[overview](t, v, "")
	require.Equal(t, []int{800, 800, 800}, []int{o.Recent.Total, o.Failed.Total, o.Lines[0].Runs})
}
