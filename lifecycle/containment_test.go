package lifecycle_test

import (
	"context"
	"io/fs"
	"net/http"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// These tests show that what goes wrong in one part of a run stays there.

func TestAnAnswerThatNobodyTakesIsAnError(t *testing.T) {
	for _, answer := range []error{httpline.Respond(http.NotFoundHandler()), httpline.Deny(http.NotFoundHandler())} {
		rec, err := customer(t, lifecycle.On(user, "check", testkit.Fail(answer)), lifecycle.On(page, "secret", testkit.Nothing))
		require.ErrorContains(t, err, "httpline.")
		assert.Equal(t, map[string]string{"check": "error"}, testkit.Outcomes(rec))
	}
}

func TestAnErrorWhoseMethodsPanicIsContained(t *testing.T) {
	logged := testkit.CaptureLog(t)
	var broken error = (*fs.PathError)(nil)
	token := lifecycle.NewToken[int]("token")
	ask := func(ctx context.Context) error { _, err := token.Get(ctx); return err }
	provider := func(context.Context) (int, error) { return 0, broken }
	for name, opts := range map[string][]lifecycle.Option{
		"command":   {lifecycle.On(user, "a", testkit.Fail(broken)), lifecycle.On(user, "b", testkit.Hang)},
		"clear":     {lifecycle.On(clearing, "a", testkit.Fail(broken))},
		"clean-up":  {lifecycle.On(user, "a", func(ctx context.Context) error { return lifecycle.Cleanup(ctx, testkit.Fail(broken)) })},
		"step":      {lifecycle.On(user, "a", func(ctx context.Context) error { return lifecycle.Step(ctx, "s", testkit.Fail(broken)) })},
		"provider":  {lifecycle.On(clearing, "a", ask), lifecycle.Provide(token, provider)},
		"singleton": {lifecycle.On(clearing, "a", ask), lifecycle.Singleton(token, provider)},
	} {
		rec, _ := serveCall(t.Context(), t, handleNothing, opts...)
		assert.True(t, rec.Failed(), name)
	}
	assert.Contains(t, logged.String(), "nil pointer dereference")
}

func TestAFailedCleanupIsInTheRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rec, err := customer(t, lifecycle.On(user, "a", func(ctx context.Context) error {
			return lifecycle.Cleanup(ctx, func(context.Context) error { time.Sleep(time.Second); return errBoom })
		}))
		require.ErrorIs(t, err, errBoom)
		assert.Equal(t, lifecycle.OutcomeError, rec.Cleanup.Outcome)
		assert.Equal(t, time.Second, rec.Cleanup.Duration)
	})
}

func TestASiblingOfAPanicIsCancelled(t *testing.T) {
	arrived := make(chan struct{})
	upstream := testkit.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { close(arrived); <-r.Context().Done() }))
	rec, err := customer(t,
		lifecycle.On(user, "crash", func(context.Context) error { <-arrived; panic(errBoom) }),
		lifecycle.On(user, "fetch", func(ctx context.Context) error {
			req, _ := http.NewRequestWithContext(ctx, http.MethodGet, upstream, nil)
			_, err := testkit.Try(http.DefaultClient, req)
			return err
		}))
	assert.Equal(t, "crash", asError(t, err).Command)
	assert.Equal(t, map[string]string{"crash": "panic", "fetch": "canceled"}, testkit.Outcomes(rec))
}

func TestAValueThatOutlastsAnOptionalAskerIsBuiltAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		token := lifecycle.NewToken[context.Context]("transaction")
		use := func(ctx context.Context) error {
			own, err := token.Get(ctx)
			if err != nil {
				return err
			}
			return own.Err()
		}
		rec, err := customer(t,
			lifecycle.Provide(token, func(ctx context.Context) (context.Context, error) { time.Sleep(40 * ms); return ctx, nil }),
			lifecycle.On(user, "hasty", use, lifecycle.Optional(), lifecycle.Timeout(10*ms)),
			lifecycle.On(page, "patient", use))
		require.NoError(t, err)
		assert.Equal(t, map[string]string{"hasty": "timeout", "patient": "ok"}, testkit.Outcomes(rec))
	})
}

func TestCloseGoesOnWithoutAStuckCommand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release, flushed := make(chan struct{}), false
		defer close(release)
		err := testkit.App(t, lifecycle.InsertAfter(lifecycle.StageClose, "flush"),
			lifecycle.On(lifecycle.StageClose, "stuck", func(context.Context) error { <-release; return nil }, lifecycle.Timeout(time.Second)),
			lifecycle.On("flush", "spans", func(context.Context) error { flushed = true; return nil }),
		).Run(t.Context(), lifecycle.LineClose)
		require.ErrorContains(t, err, `command "stuck": timed out after 1s, and was left running`)
		assert.True(t, flushed)
	})
}

func TestASubRequestSeesNoValueOfTheRequestAroundIt(t *testing.T) {
	token := lifecycle.NewToken[string]("user")
	var seen []string
	b := testkit.App(t, lifecycle.On(user, "look", func(ctx context.Context) error {
		name, _ := token.Get(ctx)
		seen = append(seen, name)
		return nil
	}))
	var a *lifecycle.Runner
	outer := true
	a = testkit.App(t, lifecycle.On(user, "login", func(ctx context.Context) error {
		if !outer {
			return b.Run(ctx, lifecycle.LineCustomer)
		}
		outer = false
		assert.NoError(t, token.Set(ctx, "ada"))
		assert.NoError(t, b.Run(ctx, lifecycle.LineCustomer))
		return a.Run(ctx, lifecycle.LineCustomer)
	}))
	require.NoError(t, a.Run(t.Context(), lifecycle.LineCustomer))
	assert.Equal(t, []string{"ada", ""}, seen)
}

// scribbler is an observer that overwrites all that it is shown.
type scribbler struct{}

func (scribbler) Attach(h *lifecycle.Hooks) {
	for _, s := range h.Plan().Stages {
		for k := range s.Commands {
			s.Commands[k].Optional = true
		}
	}
	scribble := func(rec *lifecycle.Record) {
		for i := range rec.Stages {
			for k, c := range rec.Stages[i].Commands {
				*c.Plan = lifecycle.CommandPlan{Optional: true, Timeout: 1}
				rec.Stages[i].Commands[k] = lifecycle.CommandRecord{Plan: c.Plan}
			}
			rec.Stages[i] = lifecycle.StageRecord{}
		}
		rec.Outcome, rec.Err = lifecycle.OutcomeOK, nil
	}
	h.OnLineEnd(scribble)
	h.OnEnd(scribble)
}

func TestTheEngineReadsNothingThatAnObserverWrites(t *testing.T) {
	cleared := 0
	app := testkit.App(t, lifecycle.Observe(scribbler{}), lifecycle.On(user, "check", testkit.Fail(errBoom)),
		lifecycle.On(clearing, "audit", func(ctx context.Context) error { cleared++; return ctx.Err() }))
	for range 2 {
		assert.Equal(t, "check", asError(t, app.Run(t.Context(), lifecycle.LineCustomer)).Command)
	}
	assert.Equal(t, 2, cleared)
}

func TestAnErrorsTextHasNoSecretOfAURL(t *testing.T) {
	cause := &url.Error{Op: "Get", URL: "https://ada:hunter2@api.example/v1?token=hunter2", Err: errBoom}
	_, err := customer(t, lifecycle.On(user, "fetch", testkit.Fail(cause)))
	require.ErrorIs(t, err, cause)
	assert.Contains(t, err.Error(), "api.example/v1")
	assert.NotContains(t, err.Error(), "hunter2")
}
