package lifecycle_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func get[T any](token *lifecycle.Token[T]) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := token.Get(ctx)
		return err
	}
}

func expect[T any](t *testing.T, token *lifecycle.Token[T], want T) func(context.Context) error {
	return func(ctx context.Context) error {
		got, err := token.Get(ctx)
		assert.Equal(t, want, got)
		return err
	}
}

func constant[T any](v T) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { return v, nil }
}

func TestValuesBelongToOneRun(t *testing.T) {
	token := lifecycle.NewToken[string]("user")
	require.ErrorIs(t, token.Set(t.Context(), "x"), lifecycle.ErrNoRun)
	require.ErrorIs(t, get(token)(t.Context()), lifecycle.ErrNoRun)

	var app *lifecycle.Runner
	var kept context.Context
	app = testkit.App(t, lifecycle.Define("other", "read"), lifecycle.On("read", "read", get(token)),
		lifecycle.On(start, "given", expect(t, token, "given")),
		lifecycle.On(user, "set", func(ctx context.Context) error { kept = ctx; return token.Set(ctx, "ada") }),
		lifecycle.On(page, "nested", func(ctx context.Context) error {
			assert.ErrorIs(t, app.Run(ctx, "other"), lifecycle.ErrNoValue)
			assert.ErrorIs(t, get(lifecycle.NewToken[string]("user"))(ctx), lifecycle.ErrNoValue, "a token is not its name")
			return nil
		}),
		lifecycle.On(clearing, "audit", expect(t, token, "ada")),
	)
	given := lifecycle.With(token, "given")
	for range 2 {
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer, given))
	}
	require.NoError(t, expect(t, token, "ada")(kept))
	assert.ErrorIs(t, token.Set(kept, "late"), lifecycle.ErrNoRun)
}

func TestProvidersBuildOncePerScope(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var perRun, perRunner atomic.Int32
		counting := func(n *atomic.Int32) func(context.Context) (int32, error) {
			return func(context.Context) (int32, error) { time.Sleep(ms); return n.Add(1), nil }
		}
		a, b, unused := lifecycle.NewToken[int32]("a"), lifecycle.NewToken[int32]("b"), lifecycle.NewToken[int32]("unused")
		opts := []lifecycle.Option{
			lifecycle.Provide(a, counting(&perRun)), lifecycle.Provide(unused, counting(&perRun)), lifecycle.Singleton(b, counting(&perRunner)),
		}
		for i := range 8 {
			opts = append(opts, lifecycle.On(user, fmt.Sprint("a", i), get(a)), lifecycle.On(user, fmt.Sprint("b", i), get(b)))
		}
		app := testkit.App(t, opts...)
		var runs sync.WaitGroup
		for range 5 {
			runs.Go(func() { assert.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer)) })
		}
		runs.Wait()
		assert.EqualValues(t, 5, perRun.Load())
		assert.EqualValues(t, 1, perRunner.Load())

		require.NoError(t, testkit.App(t, opts...).Run(t.Context(), lifecycle.LineCustomer))
		assert.EqualValues(t, 2, perRunner.Load(), "Runners share options, and nothing else")
	})
}

func TestOneAskersTimeoutDoesNotFailAnother(t *testing.T) {
	for _, provide := range []func(*lifecycle.Token[int], func(context.Context) (int, error)) lifecycle.Option{
		lifecycle.Provide[int], lifecycle.Singleton[int],
	} {
		synctest.Test(t, func(t *testing.T) {
			token := lifecycle.NewToken[int]("slow")
			rec, err := customer(t,
				provide(token, func(ctx context.Context) (int, error) { return 7, testkit.Take(time.Second)(ctx) }),
				lifecycle.On(user, "hasty", get(token), lifecycle.Timeout(10*ms), lifecycle.Optional()),
				lifecycle.On(user, "patient", func(ctx context.Context) error { time.Sleep(ms); return expect(t, token, 7)(ctx) }),
			)
			require.NoError(t, err)
			assert.Equal(t, map[string]string{"hasty": "timeout", "patient": "ok"}, testkit.Outcomes(rec))
		})
	}
}

func TestSingleton(t *testing.T) {
	type key struct{}
	token := lifecycle.NewToken[context.Context]("pool")
	var events []string
	attempt := 0
	app := testkit.App(t,
		lifecycle.Singleton(token, func(ctx context.Context) (context.Context, error) {
			attempt++
			name := fmt.Sprint("cleaned ", attempt)
			assert.NoError(t, lifecycle.Cleanup(ctx, func(context.Context) error { events = append(events, name); return nil }))
			switch attempt {
			case 1:
				return nil, errBoom
			case 2:
				panic("oops")
			}
			return ctx, nil
		}),
		lifecycle.On(user, "use", func(ctx context.Context) error {
			own, err := token.Get(ctx)
			if err == nil {
				assert.Nil(t, own.Value(key{}), "it keeps nothing of the request")
				assert.Nil(t, lifecycle.Current(own))
				err = own.Err()
			}
			return err
		}),
		lifecycle.On(lifecycle.StageClose, "close", func(context.Context) error { events = append(events, "close"); return nil }),
	)
	run := func() error { return app.Run(context.WithValue(t.Context(), key{}, "secret"), lifecycle.LineCustomer) }
	require.ErrorIs(t, run(), errBoom)
	assert.Equal(t, lifecycle.OutcomePanic, asError(t, run()).Outcome)
	require.NoError(t, run())
	require.NoError(t, run(), "its context outlives the run that asked first")
	require.NoError(t, app.Run(t.Context(), lifecycle.LineClose))
	assert.Equal(t, []string{"cleaned 1", "cleaned 2", "close", "cleaned 3"}, events)
}

func TestPerRequestValuesStayOutOfLongerLives(t *testing.T) {
	provided, set, client := lifecycle.NewToken[int]("session"), lifecycle.NewToken[int]("user"), lifecycle.NewToken[int]("client")
	for name, token := range map[string]*lifecycle.Token[int]{"session": provided, "user": set} {
		app := testkit.App(t, lifecycle.Provide(provided, constant(1)), lifecycle.Singleton(client, token.Get),
			lifecycle.On(lifecycle.StageInit, "warm", get(token)), lifecycle.On(user, "use", get(client)))
		require.ErrorContains(t, app.Run(t.Context(), lifecycle.LineInit), fmt.Sprintf(`get %q: command "warm" of the init line`, name))
		require.ErrorContains(t, app.Run(t.Context(), lifecycle.LineCustomer, lifecycle.With(set, 1)), fmt.Sprintf(`get %q: singleton "client"`, name))
	}
}

func TestCyclesAreErrors(t *testing.T) {
	for _, provide := range []func(*lifecycle.Token[int], func(context.Context) (int, error)) lifecycle.Option{
		lifecycle.Provide[int], lifecycle.Singleton[int],
	} {
		synctest.Test(t, func(t *testing.T) {
			a, b, c := lifecycle.NewToken[int]("a"), lifecycle.NewToken[int]("b"), lifecycle.NewToken[int]("c")
			after := func(d time.Duration, next *lifecycle.Token[int]) func(context.Context) (int, error) {
				return func(ctx context.Context) (int, error) { time.Sleep(d); return next.Get(ctx) }
			}
			ring := lifecycle.Module("ring", provide(a, after(ms, b)), provide(b, after(2*ms, c)), provide(c, after(0, a)))

			_, err := customer(t, ring, lifecycle.On(user, "one end", get(a)))
			require.ErrorContains(t, err, "cycle: a -> b -> c -> a")
			_, err = customer(t, ring, lifecycle.On(user, "one end", get(a)), lifecycle.On(user, "the other", get(b)))
			require.ErrorContains(t, err, "cycle: a -> b -> c -> a")
			_, err = customer(t, provide(a, a.Get), lifecycle.On(user, "itself", get(a)))
			require.ErrorContains(t, err, "cycle: a -> a")

			_, err = customer(t, provide(a, after(ms, c)), provide(b, after(ms, c)), provide(c, constant(1)),
				lifecycle.On(user, "a", get(a)), lifecycle.On(user, "b", get(b)))
			require.NoError(t, err, "a diamond is no cycle")
		})
	}
}

func TestLists(t *testing.T) {
	menu, empty, first := lifecycle.NewList[string]("menu"), lifecycle.NewList[string]("empty"), lifecycle.NewToken[[]string]("kept")
	want := []string{"cart", "help"}
	app := testkit.App(t,
		lifecycle.Module("cart", lifecycle.Contribute(menu, constant("cart"))),
		lifecycle.Module("help", lifecycle.Contribute(menu, constant("help"))),
		lifecycle.Singleton(first, menu.Get),
		lifecycle.On(lifecycle.StageInit, "menu", expect(t, menu, want)),
		lifecycle.On(page, "menu", expect(t, menu, want)),
		lifecycle.On(page, "kept", expect(t, first, want)),
		lifecycle.On(page, "empty", expect(t, empty, nil)),
	)
	require.NoError(t, app.Run(t.Context(), lifecycle.LineInit))
	require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
}

func TestOverrideBeatsProvidersAndSet(t *testing.T) {
	token := lifecycle.NewToken[string]("db")
	_, err := customer(t, lifecycle.Override(token, constant("fake")), lifecycle.Singleton(token, constant("real")),
		lifecycle.On(user, "set", func(ctx context.Context) error { return token.Set(ctx, "set") }),
		lifecycle.On(page, "get", expect(t, token, "fake")))
	require.NoError(t, err)
}

func TestCleanupsRunAfterClearLastFirst(t *testing.T) {
	require.ErrorIs(t, lifecycle.Cleanup(t.Context(), testkit.Nothing), lifecycle.ErrNoRun)

	var events []string
	note := func(name string, err error) func(context.Context) error {
		return func(ctx context.Context) error { events = append(events, name); return errors.Join(err, ctx.Err()) }
	}
	tx, late := lifecycle.NewToken[int]("tx"), errors.New("rollback failed")
	_, err := customer(t,
		lifecycle.Provide(tx, func(ctx context.Context) (int, error) {
			return 1, errors.Join(lifecycle.Cleanup(ctx, note("release", nil)), lifecycle.Cleanup(ctx, note("roll back", late)),
				lifecycle.Cleanup(ctx, func(context.Context) error { panic("oops") }))
		}),
		lifecycle.On(user, "begin", get(tx)), lifecycle.On(page, "fail", testkit.Fail(errBoom)), lifecycle.On(clearing, "audit", note("audit", nil)),
	)
	assert.Equal(t, []string{"audit", "roll back", "release"}, events)
	require.ErrorIs(t, err, errBoom)
	require.ErrorIs(t, err, late)
	require.ErrorContains(t, err, "oops")
	assert.NotErrorIs(t, err, context.Canceled)
}

func TestASingletonNeverKeepsADeadContext(t *testing.T) {
	token := lifecycle.NewToken[context.Context]("client")
	ctx, leave := context.WithCancel(t.Context())
	app := testkit.App(t,
		lifecycle.Singleton(token, func(ctx context.Context) (context.Context, error) { leave(); return ctx, nil }),
		lifecycle.On(user, "use", func(ctx context.Context) error {
			own, err := token.Get(ctx)
			if err != nil {
				return err
			}
			return own.Err()
		}))
	require.ErrorIs(t, app.Run(ctx, lifecycle.LineCustomer), context.Canceled)
	require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
}

func TestCleanupsAreSeenWhileTheyHangAndWhenTheyFail(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var inFlight func() []lifecycle.Flight
		rec, _ := customer(t, lifecycle.Observe(attachFunc(func(h *lifecycle.Hooks) {
			if h.Plan().Line == lifecycle.LineCustomer {
				inFlight = h.InFlight()
			}
		})), lifecycle.On(user, "open", func(ctx context.Context) error {
			return lifecycle.Cleanup(ctx, func(context.Context) error {
				time.Sleep(time.Minute)
				assert.Equal(t, "clear 1m0s", fmt.Sprint(inFlight()[0].Stage, " ", inFlight()[0].StageElapsed))
				lifecycle.Current(ctx).Abort(errBoom)
				assert.NoError(t, ctx.Err(), "it is too late to abort")
				return errBoom
			})
		}))
		require.ErrorIs(t, rec.CleanupErr, errBoom)
		assert.True(t, rec.Failed())
	})
}

func TestAValueIsBoundByItsAskerOnlyWhileItIsBuilt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		token := lifecycle.NewToken[context.Context]("connection")
		var kept context.Context
		_, err := customer(t,
			lifecycle.Provide(token, func(ctx context.Context) (context.Context, error) {
				deadline, _ := ctx.Deadline()
				assert.Equal(t, time.Second, time.Until(deadline))
				return ctx, nil
			}),
			lifecycle.On(user, "ask", func(ctx context.Context) (err error) {
				ctx, cancel := context.WithTimeout(ctx, time.Second)
				defer cancel()
				kept, err = token.Get(ctx)
				return err
			}),
			lifecycle.On(page, "use", func(context.Context) error {
				time.Sleep(time.Minute)
				_, timed := kept.Deadline()
				assert.False(t, timed)
				return kept.Err()
			}))
		require.NoError(t, err)
		<-kept.Done() // with the run
	})
}
