package lifecycle_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

type valueKey struct{}

// observeContext watches ctx and its children for two seconds, and describes all
// that package context lets a program see of them.
func observeContext(ctx context.Context) []string {
	start := time.Now()
	var seen []string
	describe := func(name string, c context.Context) {
		done := false
		select {
		case <-c.Done():
			done = true
		default:
		}
		deadline, has := c.Deadline()
		if !has {
			deadline = start
		}
		seen = append(seen, fmt.Sprintf("%v %s: done=%v err=%v cause=%v deadline=%v value=%v",
			time.Since(start), name, done, c.Err(), context.Cause(c), deadline.Sub(start), c.Value(valueKey{})))
	}

	child, cancel := context.WithCancel(context.WithValue(ctx, betweenKey{}, 1))
	defer cancel()
	shorter, cancel := context.WithTimeout(ctx, 100*ms)
	defer cancel()
	longer, cancel := context.WithTimeout(ctx, time.Hour)
	defer cancel()
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	fired := make(chan time.Duration, 2)
	defer context.AfterFunc(ctx, func() { fired <- time.Since(start) })()
	stopped := context.AfterFunc(ctx, func() { fired <- -1 })()

	for range 3 {
		describe("itself", ctx)
		describe("child", child)
		describe("shorter", shorter)
		describe("longer", longer)
		describe("cancelled", cancelled)
		late, cancel := context.WithCancel(ctx)
		describe("late child", late)
		cancel()
		describe("detached", context.WithoutCancel(ctx))
		time.Sleep(700 * ms)
	}
	seen = append(seen, fmt.Sprint("stopped ", stopped))
	for len(fired) > 0 {
		seen = append(seen, fmt.Sprint("fired at ", <-fired))
	}
	return seen
}

// Each context of a run must be indistinguishable from the standard one that it stands for.
func TestContextsConformToTheStandard(t *testing.T) {
	type work = func(context.Context) error
	run := func(t *testing.T, ctx context.Context, opts ...lifecycle.Option) {
		_ = testkit.App(t, opts...).Run(ctx, lifecycle.LineCustomer) // most of these runs fail
	}
	token := lifecycle.NewToken[int]("token")
	ask := lifecycle.On(user, "ask", func(ctx context.Context) error { _, err := token.Get(ctx); return err })
	provider := func(fn work) func(context.Context) (int, error) {
		return func(ctx context.Context) (int, error) { return 1, fn(ctx) }
	}
	places := map[string]func(*testing.T, context.Context, work){
		"command": func(t *testing.T, ctx context.Context, fn work) { run(t, ctx, lifecycle.On(user, "a", fn)) },
		"step": func(t *testing.T, ctx context.Context, fn work) {
			run(t, ctx, lifecycle.On(user, "a", func(ctx context.Context) error { return lifecycle.Step(ctx, "s", fn) }))
		},
		"provider": func(t *testing.T, ctx context.Context, fn work) {
			run(t, ctx, ask, lifecycle.Provide(token, provider(fn)))
		},
		"singleton": func(t *testing.T, ctx context.Context, fn work) {
			run(t, ctx, ask, lifecycle.Singleton(token, provider(func(own context.Context) error {
				assert.Nil(t, own.Value(valueKey{}), "it keeps nothing of its asker")
				return fn(context.WithValue(own, valueKey{}, "value"))
			})))
		},
		"handler": func(t *testing.T, ctx context.Context, fn work) {
			call, err := testkit.App(t).Begin(ctx, lifecycle.LineCustomer, &lifecycle.Request{Handler: true})
			if assert.NoError(t, err) {
				defer call.End(lifecycle.Result{})
				_ = call.Do(fn)
			}
		},
	}
	callers := map[string]func(context.Context) (context.Context, func()){
		"never ends": func(ctx context.Context) (context.Context, func()) { return ctx, func() {} },
		"is cancelled": func(ctx context.Context) (context.Context, func()) {
			ctx, cancel := context.WithCancel(ctx)
			time.AfterFunc(time.Second, cancel)
			return ctx, cancel
		},
		"is cancelled with a cause": func(ctx context.Context) (context.Context, func()) {
			ctx, cancel := context.WithCancelCause(ctx)
			time.AfterFunc(time.Second, func() { cancel(errBoom) })
			return ctx, func() { cancel(nil) }
		},
		"expires": func(ctx context.Context) (context.Context, func()) { return context.WithTimeout(ctx, time.Second) },
		"expires with a cause": func(ctx context.Context) (context.Context, func()) {
			return context.WithTimeoutCause(ctx, time.Second, errBoom)
		},
	}
	observe := func(t *testing.T, caller string, place func(*testing.T, context.Context, work)) (seen []string) {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := callers[caller](context.WithValue(context.Background(), valueKey{}, "value"))
			defer cancel()
			place(t, ctx, func(ctx context.Context) error { seen = observeContext(ctx); return nil })
		})
		return seen
	}

	for caller := range callers {
		t.Run("the caller "+caller, func(t *testing.T) {
			want := observe(t, caller, func(_ *testing.T, ctx context.Context, fn work) { _ = fn(ctx) })
			for name, place := range places {
				assert.Equal(t, want, observe(t, caller, place), name)
			}
			for _, limit := range []time.Duration{500 * ms, time.Minute} {
				want := observe(t, caller, func(_ *testing.T, ctx context.Context, fn work) {
					ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("timed out after %v", limit))
					defer cancel()
					_ = fn(ctx)
				})
				assert.Equal(t, want, observe(t, caller, func(t *testing.T, ctx context.Context, fn work) {
					run(t, ctx, lifecycle.On(user, "a", fn, lifecycle.Timeout(limit)))
				}), "a Timeout of %v", limit)
			}
		})
	}
}

func TestTheContextsOfClearEndWithTheRun(t *testing.T) {
	var contexts []context.Context
	keep := func(ctx context.Context) error { contexts = append(contexts, ctx); return ctx.Err() }
	token := lifecycle.NewToken[int]("token")
	_, err := customer(t,
		lifecycle.Provide(token, func(ctx context.Context) (int, error) { return 1, keep(ctx) }),
		lifecycle.On(user, "fail", testkit.Fail(errBoom)),
		lifecycle.On(clearing, "audit", func(ctx context.Context) error {
			assert.NoError(t, lifecycle.Cleanup(ctx, keep))
			_, err := token.Get(ctx)
			assert.NoError(t, err)
			return keep(ctx)
		}))
	assert.Equal(t, "fail", asError(t, err).Command)
	assert.Len(t, contexts, 3)
	for _, ctx := range contexts {
		assert.ErrorIs(t, ctx.Err(), context.Canceled)
	}
}

type betweenKey struct{}
