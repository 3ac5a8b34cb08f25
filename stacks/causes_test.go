package stacks_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/pprof"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func halves(context.Context) {
	nap(slow / 2)
	otherNap(slow / 2)
}

func mostlyFirst(context.Context) {
	nap(slow * 8 / 10)
	otherNap(slow * 2 / 10)
}

func mostlyLast(context.Context) {
	nap(slow * 2 / 10)
	otherNap(slow * 8 / 10)
}

func loopOverThree(context.Context) {
	for range 100 {
		nap(101 * time.Millisecond)
		otherNap(103 * time.Millisecond)
		thirdNap(107 * time.Millisecond)
	}
}

func twoKinds(context.Context) {
	nap(slow / 2)
	awaitTimer(slow / 2)
}

func generic[T any](T) { time.Sleep(slow) }

func recurse(depth int) {
	if depth == 0 {
		nap(slow)
		return
	}
	recurse(depth - 1)
}

func inErrgroup(context.Context) {
	var g errgroup.Group
	g.Go(func() error { nap(slow); return nil })
	g.Go(func() error { otherNap(slow * 6 / 10); return nil })
	_ = g.Wait()
}

func inLimitedErrgroup(context.Context) {
	var g errgroup.Group
	g.SetLimit(2)
	for range 20 {
		g.Go(func() error { nap(slow / 10); return nil })
	}
	_ = g.Wait()
}

func inWaitGroup(context.Context) {
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() { nap(slow) })
	}
	wg.Wait()
}

func inNestedGroups(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { inErrgroup(ctx) })
	wg.Wait()
}

func twoEqualChildren(context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { nap(slow) })
	wg.Go(func() { otherNap(slow) })
	wg.Wait()
}

func besideBackgroundWork(context.Context) {
	for range 3 {
		go otherNap(2 * slow)
	}
	nap(slow)
}

func channelBesideBackgroundWork(context.Context) {
	go func() { otherNap(2 * slow) }()
	<-time.After(slow)
}

func errgroupBesideBackgroundWork(ctx context.Context) {
	go otherNap(2 * slow)
	inErrgroup(ctx)
}

func waitGroupBesideBackgroundWork(context.Context) {
	for range 3 {
		go otherNap(2 * slow)
	}
	var wg sync.WaitGroup
	wg.Go(func() { nap(slow) })
	wg.Wait()
}

func behindTimeoutHandler(ctx context.Context) {
	h := http.TimeoutHandler(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { inErrgroup(ctx) }), time.Hour, "")
	h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
}

func withOwnLabels(ctx context.Context) {
	pprof.Do(ctx, pprof.Labels("tenant", "a"), func(context.Context) { nap(slow / 2) })
	nap(slow / 2)
}

func withoutLabels(context.Context) {
	pprof.SetGoroutineLabels(context.Background())
	nap(slow)
}

func pausedForMost(ctx context.Context) {
	run := lifecycle.Current(ctx)
	run.Pause()
	otherNap(10 * slow)
	run.Resume()
	nap(slow)
}

func TestTheCauseIsTheDeepestFunctionThatHoldsHalf(t *testing.T) {
	for name, c := range map[string]struct {
		handler func(context.Context)
		want    string
	}{
		"quick":                      {func(context.Context) { nap(budget) }, "none"},
		"barely over":                {func(context.Context) { nap(budget + time.Millisecond) }, "sleep stacks_test.nap"},
		"channel":                    {func(context.Context) { awaitTimer(slow) }, "channel stacks_test.awaitTimer"},
		"halves":                     {halves, "sleep stacks_test.halves"},
		"mostly the first":           {mostlyFirst, "sleep stacks_test.nap"},
		"mostly the last":            {mostlyLast, "sleep stacks_test.otherNap"},
		"a loop over three":          {loopOverThree, "sleep stacks_test.loopOverThree"},
		"two kinds":                  {twoKinds, "unknown: the time is split between several kinds of work"},
		"generic":                    {func(context.Context) { generic(struct{ a, b []int }{}) }, "sleep stacks_test.generic[...]"},
		"a stack that is cut":        {func(context.Context) { recurse(500) }, "sleep stacks_test.nap"},
		"errgroup":                   {inErrgroup, "sleep stacks_test.nap"},
		"errgroup with a limit":      {inLimitedErrgroup, "sleep stacks_test.nap"},
		"WaitGroup":                  {inWaitGroup, "sleep stacks_test.nap"},
		"nested groups":              {inNestedGroups, "sleep stacks_test.nap"},
		"two equal children":         {twoEqualChildren, "sleep stacks_test.twoEqualChildren"},
		"background work":            {besideBackgroundWork, "sleep stacks_test.nap"},
		"background work, channel":   {channelBesideBackgroundWork, "channel stacks_test.channelBesideBackgroundWork"},
		"background work, errgroup":  {errgroupBesideBackgroundWork, "sleep stacks_test.nap"},
		"background work, WaitGroup": {waitGroupBesideBackgroundWork, "sleep stacks_test.waitGroupBesideBackgroundWork"},
		"TimeoutHandler":             {behindTimeoutHandler, "sleep stacks_test.nap"},
		"the handler's own labels":   {withOwnLabels, "sleep stacks_test.nap"},
		"labels erased":              {withoutLabels, "unknown: the command's goroutine was not found by its profiler labels"},
		"waiting for the client":     {pausedForMost, "sleep stacks_test.nap"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				assert.Equal(t, c.want, summary(newService(t).serve(c.handler)))
				time.Sleep(2 * slow) // for the background work
			})
		})
	}
}

func TestACauseHasItsLineItsStackAndItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var here runtime.Frame
		cause := newService(t).serve(func(context.Context) {
			pcs := make([]uintptr, 1)
			runtime.Callers(1, pcs)
			here, _ = runtime.CallersFrames(pcs).Next()
			time.Sleep(slow)
		})
		require.NotNil(t, cause)
		assert.Equal(t, lifecycle.Frame{Function: here.Function, File: here.File, Line: here.Line + 2}, cause.Frame)
		assert.Equal(t, here.Function, cause.Name)
		assert.InEpsilon(t, slow.Seconds(), cause.Duration.Seconds(), 0.01)
		require.GreaterOrEqual(t, len(cause.Stack), 2)
		assert.Equal(t, "time.Sleep", cause.Stack[0].Function)
		assert.Equal(t, cause.Frame, cause.Stack[1])
		for _, f := range cause.Stack {
			assert.NotContains(t, f.Function, "stageline/lifecycle", "the stack ends at the handler")
		}
	})
}

func TestAStreamIsNoEvidence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		cause := s.serveCall(t.Context(), func(_ context.Context, call *lifecycle.Call) {
			nap(slow)
			call.Stream(true)
			synctest.Wait()
			before := s.count("profiles")
			otherNap(10 * slow)
			assert.Equal(t, before, s.count("profiles"))
		})
		assert.Equal(t, "sleep stacks_test.nap", summary(cause))
		assert.LessOrEqual(t, cause.Duration, slow)
	})
}

func TestEachCommandHasItsOwnEvidence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		command := func(fn func(time.Duration), d time.Duration) func(context.Context) error {
			return func(context.Context) error { fn(d); return nil }
		}
		s := newService(t,
			lifecycle.Budget(lifecycle.StageGeneratePage, budget), lifecycle.Budget(lifecycle.StageResolvePageDeps, budget),
			lifecycle.On(lifecycle.StageResolvePageDeps, "quicker", command(otherNap, slow-time.Second)),
			lifecycle.On(lifecycle.StageResolvePageDeps, "slower", command(awaitTimer, slow)),
			lifecycle.On(lifecycle.StageResolvePageDeps, "quickest", testkit.Nothing))
		cause := s.serve(func(context.Context) { nap(2 * budget) })
		require.Equal(t, "channel stacks_test.awaitTimer", summary(cause), "the stage that is furthest over its budget")
		assert.Equal(t, "slower", s.records.Next(t).Stages[cause.Stage].Commands[cause.Command].Plan.Name)
	})
}

func TestClearHasACause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, lifecycle.Budget(lifecycle.StageClear, budget),
			lifecycle.On(lifecycle.StageClear, "audit", func(context.Context) error { nap(slow); return nil }))
		cause := s.serveCall(t.Context(), func(_ context.Context, call *lifecycle.Call) { call.Stream(true) })
		assert.Equal(t, "sleep stacks_test.nap", summary(cause))
	})
}

func TestARunInsideACommandIsItsEvidenceToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		var inner *lifecycle.Cause
		outer := s.serve(func(ctx context.Context) {
			inner = s.serveCall(ctx, func(context.Context, *lifecycle.Call) { nap(slow) })
		})
		assert.Equal(t, "sleep stacks_test.nap", summary(inner))
		assert.Equal(t, "sleep stacks_test.nap", summary(outer))
	})
}

func TestRunsAtOnceKeepTheirOwnCauses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		// What earlier runs have left behind carries their labels for ever.
		for range 20 {
			s.serve(func(context.Context) { go thirdNap(10 * slow) })
		}
		var wg sync.WaitGroup
		for i := range 90 {
			c := []struct {
				wait func(time.Duration)
				want string
			}{{nap, "sleep stacks_test.nap"}, {otherNap, "sleep stacks_test.otherNap"}, {awaitTimer, "channel stacks_test.awaitTimer"}}[i%3]
			wg.Go(func() {
				time.Sleep(time.Duration(i) * 100 * time.Millisecond)
				assert.Equal(t, c.want, summary(s.serve(func(context.Context) { c.wait(2 * slow) })))
			})
		}
		wg.Wait()
		time.Sleep(10 * slow)
	})
}

func TestAStuckRunSaysWhereItWaitsNow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		var wg sync.WaitGroup
		wg.Go(func() {
			s.serve(func(context.Context) {
				nap(10 * slow)
				awaitTimer(2 * slow)
			})
		})
		now := func(after time.Duration) *lifecycle.Cause {
			time.Sleep(after)
			flights := s.inFlight()
			require.Len(t, flights, 1)
			return flights[0].Cause
		}
		assert.Nil(t, now(time.Second))
		assert.Equal(t, "sleep stacks_test.nap", summary(now(slow)))
		cause := now(10 * slow)
		assert.Equal(t, "channel stacks_test.awaitTimer", summary(cause))
		assert.Positive(t, cause.Duration)
		assert.LessOrEqual(t, cause.Duration, slow+time.Second)
		wg.Wait()
	})
}
