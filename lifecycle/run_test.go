package lifecycle_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func TestMain(m *testing.M) {
	testkit.SeedProperties()
	goleak.VerifyTestMain(m)
}

const (
	start    = lifecycle.StageCustomerStart
	user     = lifecycle.StageResolveUserDeps
	page     = lifecycle.StageResolvePageDeps
	generate = lifecycle.StageGeneratePage
	clearing = lifecycle.StageClear

	ms = time.Millisecond
)

var errBoom = errors.New("boom")

// customer runs the customer line once.
func customer(t *testing.T, opts ...lifecycle.Option) (*lifecycle.Record, error) {
	t.Helper()
	records, observe := testkit.NewRecords()
	err := testkit.App(t, append(opts, observe)...).Run(t.Context(), lifecycle.LineCustomer)
	return records.Next(t), err
}

func asError(t *testing.T, err error) *lifecycle.Error {
	t.Helper()
	var e *lifecycle.Error
	require.ErrorAs(t, err, &e)
	return e
}

func TestStagesRunInOrderAndCommandsSideBySide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rec, err := customer(t,
			lifecycle.On(page, "quick", testkit.Take(10*ms)),
			lifecycle.On(page, "slowest", testkit.Take(300*ms)),
			lifecycle.On(page, "slow", testkit.Take(200*ms)),
			lifecycle.On(user, "session", testkit.Take(50*ms)),
			lifecycle.On(clearing, "audit", testkit.Take(time.Second)),
		)
		require.NoError(t, err)

		assert.Equal(t, 350*ms, rec.Duration, "the line ends before clear")
		require.Len(t, rec.Stages, 3, "a stage with no commands leaves no trace")
		lone, parallel, last := rec.Stages[0], rec.Stages[1], rec.Stages[2]
		assert.Equal(t, 50*ms, lone.Blocking)
		assert.Equal(t, 50*ms, parallel.Begin)
		assert.Equal(t, 300*ms, parallel.Duration)
		assert.Equal(t, "slowest", parallel.Commands[parallel.Blocker].Plan.Name)
		assert.Equal(t, 100*ms, parallel.Blocking)
		assert.Equal(t, time.Second, last.Duration)
		assert.True(t, last.OverBudget())
	})
}

func TestFirstFailureIsTheRootCause(t *testing.T) {
	var cause, inClear error
	rec, err := customer(t,
		lifecycle.Module("auth", lifecycle.On(user, "session", testkit.Fail(errBoom))),
		lifecycle.On(user, "region", func(ctx context.Context) error {
			<-ctx.Done()
			cause = context.Cause(ctx)
			return errors.New("driver: connection closed")
		}),
		lifecycle.On(page, "catalog", testkit.Nothing),
		lifecycle.On(clearing, "audit", func(ctx context.Context) error { inClear = ctx.Err(); return nil }),
	)

	assert.Equal(t, &lifecycle.Error{
		Line: lifecycle.LineCustomer, Stage: user, Module: "auth", Command: "session", Outcome: lifecycle.OutcomeError, Err: errBoom,
	}, err)
	require.ErrorIs(t, cause, errBoom)
	require.NoError(t, inClear)
	assert.Equal(t, map[string]string{"auth/session": "error", "region": "canceled", "audit": "ok"}, testkit.Outcomes(rec))
	assert.True(t, rec.Failed())
}

type brokenError struct{ inner error }

func (e *brokenError) Error() string { return e.inner.Error() }
func (e *brokenError) Unwrap() error { return e.inner }

func TestPanicsAreFailures(t *testing.T) {
	for name, fn := range map[string]func(context.Context) error{
		"panic":                func(context.Context) error { panic(errBoom) },
		"an error that panics": testkit.Fail((*brokenError)(nil)),
		"Goexit":               func(context.Context) error { runtime.Goexit(); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			rec, err := customer(t, lifecycle.On(user, "bad", fn), lifecycle.On(user, "good", testkit.Hang))
			var p *lifecycle.PanicError
			require.ErrorAs(t, err, &p)
			assert.Contains(t, string(p.Stack), "run_test.go")
			assert.Contains(t, err.Error(), "run_test.go")
			assert.Equal(t, map[string]string{"bad": "panic", "good": "canceled"}, testkit.Outcomes(rec))
		})
	}
}

func TestGoexitOnTheCallersGoroutineStillClears(t *testing.T) {
	records, observe := testkit.NewRecords()
	exit := func(context.Context) error { runtime.Goexit(); return nil }
	app := testkit.App(t, observe, lifecycle.On(user, "sibling", testkit.Hang), lifecycle.On(user, "exit", exit),
		lifecycle.On(clearing, "audit", testkit.Nothing), lifecycle.On(clearing, "exit again", exit))
	go func() { _ = app.Run(context.Background(), lifecycle.LineCustomer) }()

	assert.Equal(t, map[string]string{"sibling": "canceled", "exit": "panic", "audit": "ok", "exit again": "panic"},
		testkit.Outcomes(records.Next(t)))
}

func TestOptionalFailuresAreRecordedOnly(t *testing.T) {
	log := testkit.CaptureLog(t)
	rec, err := customer(t,
		lifecycle.On(user, "fails", testkit.Fail(errBoom), lifecycle.Optional()),
		lifecycle.On(user, "panics", func(context.Context) error { panic("oops") }, lifecycle.Optional()),
		lifecycle.On(page, "next", func(ctx context.Context) error { return ctx.Err() }),
	)
	require.NoError(t, err)
	assert.Equal(t, map[string]string{"fails": "error", "panics": "panic", "next": "ok"}, testkit.Outcomes(rec))
	assert.False(t, rec.Failed())
	require.Len(t, log.Lines(), 1, "nothing else would show the panic's stack")
	assert.Contains(t, log.Lines()[0]["error"], "run_test.go")
}

func TestTimeout(t *testing.T) {
	t.Run("cancels, and the stage waits", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			rec, err := customer(t, lifecycle.On(page, "never", testkit.Nothing), lifecycle.On(user, "late", func(ctx context.Context) error {
				deadline, _ := ctx.Deadline()
				assert.Equal(t, 10*ms, time.Until(deadline))
				child, cancel := context.WithCancel(ctx)
				defer cancel()
				_ = lifecycle.Step(child, "query", testkit.Hang)
				assert.Equal(t, context.DeadlineExceeded, ctx.Err())
				time.Sleep(time.Second)
				return nil
			}, lifecycle.Timeout(10*ms)))
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.Equal(t, map[string]string{"late": "timeout"}, testkit.Outcomes(rec))
			assert.Equal(t, 1010*ms, rec.Duration)
			assert.Equal(t, lifecycle.OutcomeTimeout, rec.Steps[0].Outcome)
		})
	})
	t.Run("leaves the context live once the command has returned", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			var kept context.Context
			_, err := customer(t,
				lifecycle.On(user, "open", func(ctx context.Context) error { kept = ctx; return nil }, lifecycle.Timeout(10*ms)),
				lifecycle.On(page, "wait", testkit.Take(time.Second)),
				lifecycle.On(clearing, "commit", func(context.Context) error { return kept.Err() }),
			)
			require.NoError(t, err)
			assert.Error(t, kept.Err(), "it ends with the run")
		})
	})
	t.Run("is not blamed for a sibling's failure", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			rec, _ := customer(t,
				lifecycle.On(user, "deaf", func(context.Context) error { time.Sleep(time.Second); return errBoom }, lifecycle.Timeout(10*ms)),
				lifecycle.On(user, "first", testkit.Fail(errBoom)),
			)
			assert.Equal(t, map[string]string{"deaf": "canceled", "first": "error"}, testkit.Outcomes(rec))
		})
	})
}

func TestTheCallersContextDecidesTheOutcome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		app := testkit.App(t, lifecycle.On(user, "wait", testkit.Hang))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		assert.Equal(t, lifecycle.OutcomeTimeout, asError(t, app.Run(ctx, lifecycle.LineCustomer)).Outcome)

		ctx, cancel = context.WithCancel(t.Context())
		cancel()
		e := asError(t, app.Run(ctx, lifecycle.LineCustomer))
		assert.Equal(t, lifecycle.OutcomeCanceled, e.Outcome)
		assert.Empty(t, e.Command, "none began")
	})
}

func TestAbort(t *testing.T) {
	assert.Nil(t, lifecycle.Current(t.Context()))
	lifecycle.Current(t.Context()).Abort(errBoom)

	abort := func(ctx context.Context) error {
		run := lifecycle.Current(ctx)
		assert.Equal(t, "customer resolve_user_deps m/abort", fmt.Sprint(run.Line(), " ", run.Stage(), " ", run.Command()))
		run.Abort(errBoom)
		return nil
	}
	var seen error
	rec, err := customer(t, lifecycle.Module("m", lifecycle.On(user, "abort", abort)), lifecycle.On(page, "never", testkit.Nothing),
		lifecycle.On(user, "wait", func(ctx context.Context) error { <-ctx.Done(); seen = context.Cause(ctx); return nil }))
	require.ErrorIs(t, err, errBoom)
	require.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, errBoom, seen)
	assert.Equal(t, lifecycle.OutcomeCanceled, rec.Outcome)
	assert.NotContains(t, testkit.Outcomes(rec), "never")

	_, err = customer(t, lifecycle.Module("m", lifecycle.On(user, "abort", abort)))
	assert.ErrorIs(t, err, errBoom, "in the last stage too")
}

func TestClearAndCloseReportEveryFailure(t *testing.T) {
	for line, stage := range map[lifecycle.Line]lifecycle.Stage{lifecycle.LineCustomer: clearing, lifecycle.LineClose: lifecycle.StageClose} {
		synctest.Test(t, func(t *testing.T) {
			late := errors.New("late")
			err := testkit.App(t,
				lifecycle.On(stage, "first", testkit.Fail(errBoom)),
				lifecycle.On(stage, "second", func(ctx context.Context) error { return errors.Join(testkit.Take(time.Second)(ctx), late) }),
			).Run(t.Context(), line)
			require.ErrorIs(t, err, errBoom)
			require.ErrorIs(t, err, late)
			assert.NotErrorIs(t, err, context.Canceled)
		})
	}
}

func TestCloseAfterAFailedInitClosesWhatStarted(t *testing.T) {
	records, observe := testkit.NewRecords()
	module := func(name string, stage lifecycle.Stage, open func(context.Context) error) lifecycle.Option {
		return lifecycle.Module(name, lifecycle.On(stage, "open", open), lifecycle.On(lifecycle.StageClose, "close", testkit.Nothing))
	}
	app := testkit.App(t, observe,
		module("started", lifecycle.StageInit, testkit.Nothing),
		module("failed", lifecycle.StageInit, testkit.Fail(errBoom)),
		module("cancelled", lifecycle.StageInit, testkit.Hang),
		module("never", lifecycle.StageListen, testkit.Nothing),
		lifecycle.Module("no init", lifecycle.On(lifecycle.StageClose, "close", testkit.Nothing)),
		lifecycle.On(lifecycle.StageInit, "db", testkit.Nothing), lifecycle.On(lifecycle.StageClose, "db", testkit.Nothing),
		lifecycle.On(lifecycle.StageInit, "cache", testkit.Hang), lifecycle.On(lifecycle.StageClose, "cache", testkit.Nothing),
	)
	require.ErrorContains(t, app.Run(t.Context(), lifecycle.LineInit), `module "failed"`)
	records.Next(t)
	require.NoError(t, app.Run(t.Context(), lifecycle.LineClose))
	assert.Equal(t, map[string]string{"started/close": "ok", "no init/close": "ok", "db": "ok"}, testkit.Outcomes(records.Next(t)))
}

type attachFunc func(*lifecycle.Hooks)

func (f attachFunc) Attach(h *lifecycle.Hooks) { f(h) }

func TestAnObserversPanicHarmsNothing(t *testing.T) {
	log := testkit.CaptureLog(t)
	broken := func(*lifecycle.Record) { panic("broken") }
	rec, err := customer(t, lifecycle.On(user, "a", testkit.Nothing), lifecycle.Observe(attachFunc(func(h *lifecycle.Hooks) {
		h.OnLineEnd(broken)
		h.OnEnd(broken)
	})))
	require.NoError(t, err)
	assert.Equal(t, lifecycle.OutcomeOK, rec.Outcome)
	assert.Len(t, log.Lines(), 1)
}

func TestInFlightNamesWhatARunWaitsFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var inFlight func() []lifecycle.Flight
		app := testkit.App(t,
			lifecycle.On(user, "session", testkit.Take(time.Second)),
			lifecycle.On(page, "quick", testkit.Nothing), lifecycle.On(page, "hung", testkit.Hang),
			lifecycle.Budget(page, time.Minute, lifecycle.ForPage("/export")),
			lifecycle.Observe(attachFunc(func(h *lifecycle.Hooks) {
				if h.Plan().Line == lifecycle.LineCustomer {
					inFlight = h.InFlight()
				}
			})))
		ctx, cancel := context.WithCancel(t.Context())
		for i := range 100 {
			go func() { _ = app.Run(ctx, lifecycle.LineCustomer, lifecycle.Page([]string{"/", "/export"}[i%2])) }()
		}
		expected := func() (n int) {
			for _, f := range inFlight() {
				if f.Expected {
					n++
				}
			}
			return n
		}
		time.Sleep(5 * time.Second)
		require.Len(t, inFlight(), 100)
		f := inFlight()[0]
		assert.Equal(t, page, f.Stage)
		assert.Equal(t, 4*time.Second, f.StageElapsed)
		require.Len(t, f.Waiting, 1)
		assert.Equal(t, "hung", f.Waiting[0].Name)
		assert.Equal(t, 50, expected())
		time.Sleep(time.Minute)
		assert.Zero(t, expected(), "past the page's own budget")

		cancel()
		synctest.Wait()
		assert.Empty(t, inFlight())
	})
}
