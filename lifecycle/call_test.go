package lifecycle_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

// reply is an early answer of the transport that these tests make up.
type reply struct {
	rank int
	text string
}

func (r *reply) Error() string { return "reply " + r.text }

// replies is that transport's Responder.
type replies struct{ sent []string }

func (*replies) Rank(_ lifecycle.CommandPlan, err error) int {
	if r, ok := errors.AsType[*reply](err); ok {
		return r.rank
	}
	return 0
}

func (r *replies) Respond(_ context.Context, answer error, tied []lifecycle.CommandPlan) error {
	r.sent = append(r.sent, fmt.Sprint(answer, " of ", tied))
	return nil
}

// serveCall drives one call through the seam, as a transport does.
func serveCall(ctx context.Context, t *testing.T, handler func(context.Context, *lifecycle.Call) error, opts ...lifecycle.Option) (*lifecycle.Record, *replies) {
	t.Helper()
	records, observe := testkit.NewRecords()
	responder := new(replies)
	call, err := testkit.App(t, append(opts, observe)...).Begin(ctx, lifecycle.LineCustomer, &lifecycle.Request{Handler: true, Responder: responder, Route: "orders"})
	require.NoError(t, err)
	_ = call.Do(func(ctx context.Context) error { return handler(ctx, call) }) // the record has the failure
	call.End(lifecycle.Result{})
	return records.Next(t), responder
}

func handleNothing(context.Context, *lifecycle.Call) error { return nil }

func TestACallIsInFlightFromBeginToTheEndOfClear(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		app := testkit.App(t, lifecycle.On(clearing, "audit", testkit.Take(time.Second)),
			lifecycle.On(lifecycle.StageClose, "flush", func(context.Context) error {
				assert.Equal(t, 3*time.Second, time.Since(start))
				return nil
			}))
		call, err := app.Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{Handler: true})
		require.NoError(t, err)
		closed := make(chan error)
		go func() { closed <- app.Run(t.Context(), lifecycle.LineClose) }()
		require.NoError(t, call.Do(testkit.Take(2*time.Second)))
		call.End(lifecycle.Result{})
		assert.Equal(t, 2*time.Second, time.Since(start), "End does not wait for clear")
		assert.NoError(t, <-closed)
	})
}

func TestACloseThatARequestHasStartedWaitsForTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		app := testkit.App(t, lifecycle.On(lifecycle.StageClose, "flush", func(context.Context) error {
			assert.Equal(t, time.Minute, time.Since(start))
			return nil
		}))
		slow, err := app.Begin(t.Context(), lifecycle.LineCustomer, nil)
		require.NoError(t, err)
		quit, err := app.Begin(t.Context(), lifecycle.LineCustomer, nil)
		require.NoError(t, err)
		closed := make(chan error, 1)
		go func() { closed <- app.Run(quit.Context(), lifecycle.LineClose) }()
		time.Sleep(time.Second)
		quit.End(lifecycle.Result{})
		time.Sleep(time.Minute - time.Second)
		slow.End(lifecycle.Result{})
		assert.NoError(t, <-closed)
	})
}

func TestAfterCommitOnlyTheHandlerFollowsTheCaller(t *testing.T) {
	testkit.CaptureLog(t)
	for _, commit := range []bool{true, false} {
		ctx, leave := context.WithCancel(t.Context())
		var transaction context.Context
		rec, _ := serveCall(ctx, t, func(ctx context.Context, call *lifecycle.Call) error {
			if commit {
				call.Commit()
			}
			leave()
			assert.Error(t, ctx.Err())
			return nil
		},
			lifecycle.On(user, "begin", func(ctx context.Context) error { transaction = ctx; return nil }),
			lifecycle.On(clearing, "commit", func(context.Context) error { return transaction.Err() }))
		assert.Equal(t, !commit, rec.Failed(), "commit: %v", commit)
		assert.Error(t, transaction.Err())
	}
}

func TestTheHighestRankAnswersInTheHandlersPlace(t *testing.T) {
	rec, responder := serveCall(t.Context(), t, handleNothing,
		lifecycle.On(user, "cache", testkit.Fail(&reply{1, "cached"})),
		lifecycle.On(user, "login", testkit.Fail(&reply{2, "who are you"})),
		lifecycle.On(user, "quota", testkit.Fail(&reply{2, "too many"}), lifecycle.Optional()),
		lifecycle.On(page, "later", testkit.Nothing))
	assert.Equal(t, []string{"reply who are you of [login quota]"}, responder.sent)
	assert.Equal(t, map[string]string{"cache": "ok", "login": "ok", "quota": "ok"}, testkit.Outcomes(rec))
	assert.Equal(t, "orders", rec.Route)
	assert.True(t, rec.Served)
}

func TestWhatATransportReports(t *testing.T) {
	for want, err := range map[lifecycle.Outcome]error{
		lifecycle.OutcomeError: errBoom, lifecycle.OutcomeTimeout: context.DeadlineExceeded, lifecycle.OutcomeCanceled: context.Canceled,
	} {
		rec, _ := serveCall(t.Context(), t, func(context.Context, *lifecycle.Call) error { return err })
		assert.Equal(t, want, rec.Outcome)
		assert.Equal(t, "handler", asError(t, rec.Err).Command)

		call, beginErr := testkit.App(t).Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{Route: "early", Handler: true})
		require.NoError(t, beginErr)
		assert.Equal(t, want.Failed(), call.Do(testkit.Fail(err)) != nil)
		require.ErrorIs(t, call.EndAndWait(lifecycle.Result{Route: "late", ServerFault: true}), err)
		final := call.Record()
		assert.Equal(t, fmt.Sprint(want, " late true"), fmt.Sprint(final.Outcome, " ", final.Route, " ", final.ServerFault))
	}
}

func TestAHandlersPanicIsRecordedAndGoesOn(t *testing.T) {
	records, observe := testkit.NewRecords()
	call, err := testkit.App(t, observe).Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{Handler: true})
	require.NoError(t, err)
	assert.PanicsWithValue(t, errBoom, func() {
		defer call.End(lifecycle.Result{})
		_ = call.Do(func(context.Context) error { panic(errBoom) })
	})
	assert.Equal(t, map[string]string{"handler": "panic"}, testkit.Outcomes(records.Next(t)))
}

func TestMisuseOfACallIsAnError(t *testing.T) {
	app := testkit.App(t)
	_, err := app.Begin(t.Context(), lifecycle.LineInit, &lifecycle.Request{})
	require.ErrorContains(t, err, "cannot run for a request")
	require.ErrorContains(t, app.Prepare("typo"), `there is no line "typo"`)

	call, err := app.Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{})
	require.NoError(t, err)
	require.ErrorContains(t, call.Do(testkit.Nothing), "Request.Handler")
	require.ErrorContains(t, call.Do(nil), "twice")
	call.End(lifecycle.Result{})
	call.End(lifecycle.Result{})
	require.ErrorContains(t, call.EndAndWait(lifecycle.Result{}), "ended already")
	assert.NoError(t, app.Run(t.Context(), lifecycle.LineClose), "the run has ended once")
}

func TestBlameGoesToWhatTookTheTime(t *testing.T) {
	for blamed, handler := range map[string]time.Duration{"render": ms, "handler": 300 * ms} {
		synctest.Test(t, func(t *testing.T) {
			rec, _ := serveCall(t.Context(), t, func(ctx context.Context, _ *lifecycle.Call) error { return testkit.Take(handler)(ctx) },
				lifecycle.On(generate, "render", testkit.Take(200*ms)))
			s := rec.Stages[0]
			assert.Equal(t, blamed, s.Commands[s.Blocker].Plan.Name)
			assert.Equal(t, max(handler, 200*ms), s.Blocking)
			assert.Equal(t, handler+200*ms, s.Duration)
		})
	}
}

func TestWaitsForTheClientAndStreamsCountInNoDuration(t *testing.T) {
	wait := func(ctx context.Context) error {
		run := lifecycle.Current(ctx)
		run.Pause()
		run.Pause()
		time.Sleep(time.Second)
		run.Resume()
		time.Sleep(time.Second)
		run.Resume()
		time.Sleep(10 * ms)
		return nil
	}
	synctest.Test(t, func(t *testing.T) {
		rec, _ := serveCall(t.Context(), t, func(ctx context.Context, call *lifecycle.Call) error {
			_ = lifecycle.Step(ctx, "upload", wait)
			call.Stream(true)
			return testkit.Take(time.Hour)(ctx)
		}, lifecycle.On(user, "signature", wait), lifecycle.On(user, "session", testkit.Take(50*ms)))

		first := rec.Stages[0]
		assert.Equal(t, "session", first.Commands[first.Blocker].Plan.Name)
		assert.Equal(t, []time.Duration{50 * ms, 10 * ms, 10 * ms, 60 * ms},
			[]time.Duration{first.Duration, rec.Stages[1].Duration, rec.Steps[0].Duration, rec.Duration})
		assert.Equal(t, time.Hour+4020*ms, rec.End)
		assert.False(t, rec.OverBudget())
	})
}

func TestAStepsOwnTimeLeavesOutItsChildren(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rec, err := customer(t, lifecycle.On(user, "a", func(ctx context.Context) error {
			return lifecycle.Step(ctx, "outer", func(ctx context.Context) error {
				time.Sleep(10 * ms)
				done := make(chan error)
				go func() { done <- lifecycle.Step(ctx, "beside", testkit.Take(150*ms)) }()
				return errors.Join(lifecycle.Step(ctx, "inner", testkit.Take(100*ms)), <-done)
			})
		}))
		require.NoError(t, err)
		assert.Equal(t, 160*ms, rec.Steps[0].Duration)
		assert.Equal(t, 10*ms, rec.Steps[0].Own, "children that overlap count once")
		assert.Equal(t, rec.Steps[1].Duration, rec.Steps[1].Own)
	})
}

func TestACommandNamedHandlerIsNotTheHandler(t *testing.T) {
	rec, _ := serveCall(t.Context(), t, handleNothing, lifecycle.On(generate, "handler", testkit.Nothing))
	commands := rec.Stages[0].Commands
	assert.Equal(t, "handler false, wrapped_handler true",
		fmt.Sprintf("%s %v, %s %v", commands[0].Plan.Name, commands[0].Plan.Handler, commands[1].Plan.Name, commands[1].Plan.Handler))
}

func TestACallerThatHasLeftStillGetsASingleton(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	leave()
	token := lifecycle.NewToken[context.Context]("client")
	rec, _ := serveCall(ctx, t, handleNothing,
		lifecycle.Singleton(token, func(ctx context.Context) (context.Context, error) { return ctx, nil }),
		lifecycle.On(user, "use", func(ctx context.Context) error {
			own, err := token.Get(ctx)
			if err != nil {
				return err
			}
			return own.Err()
		}))
	assert.Equal(t, map[string]string{"use": "ok", "handler": "ok"}, testkit.Outcomes(rec))
}
