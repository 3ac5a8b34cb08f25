package lifecycle_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

// resource is a provided value that holds its context, as a transaction does.
type resource struct {
	ctx       context.Context
	singleton bool
	closes    atomic.Int32
}

// ledger is what the commands and providers of a random wiring have seen and done.
type ledger struct {
	t  *rapid.T
	mu sync.Mutex

	contexts  []context.Context
	resources []*resource
	failures  map[string]error // what each command has failed with in the present run
}

func (l *ledger) keep(ctx context.Context) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.contexts = append(l.contexts, ctx)
}

func (l *ledger) tick(label string) time.Duration {
	// Different offsets keep events from falling on the same instant.
	return time.Duration(rapid.IntRange(0, 4).Draw(l.t, label))*10*ms + time.Duration(rapid.IntRange(1, 997).Draw(l.t, "offset"))
}

func (l *ledger) provider(token *lifecycle.Token[*resource], needs *lifecycle.Token[*resource], singleton bool) lifecycle.Option {
	delay, fails := l.tick("build"), rapid.IntRange(0, 7).Draw(l.t, "build fails") == 0
	build := func(ctx context.Context) (*resource, error) {
		l.keep(ctx)
		if needs != nil {
			if _, err := needs.Get(ctx); err != nil {
				return nil, err
			}
		}
		time.Sleep(delay)
		r := &resource{ctx: ctx, singleton: singleton}
		if err := lifecycle.Cleanup(ctx, func(ctx context.Context) error { l.keep(ctx); r.closes.Add(1); return nil }); err != nil {
			return nil, err
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.resources = append(l.resources, r); fails {
			return nil, errors.New("the provider failed")
		}
		return r, nil
	}
	if singleton {
		return lifecycle.Singleton(token, build)
	}
	return lifecycle.Provide(token, build)
}

func (l *ledger) command(stage lifecycle.Stage, name string, tokens []*lifecycle.Token[*resource]) lifecycle.Option {
	t := l.t
	does := rapid.SampledFrom([]string{"ok", "ok", "ok", "ok", "ok", "error", "panic", "answer"}).Draw(t, "does")
	asks, delay := rapid.SliceOfN(rapid.SampledFrom(tokens), 0, 2).Draw(t, "asks"), l.tick("delay")
	var opts []lifecycle.CommandOption
	if rapid.Bool().Draw(t, "optional") {
		opts = append(opts, lifecycle.Optional())
	}
	if rapid.IntRange(0, 2).Draw(t, "timed") == 0 {
		opts = append(opts, lifecycle.Timeout(l.tick("timeout")+5*ms))
	}
	return lifecycle.On(stage, name, func(ctx context.Context) error {
		l.keep(ctx)
		for _, token := range asks {
			if r, err := token.Get(ctx); err == nil {
				assert.Zero(t, r.closes.Load(), "%s got a value that was closed", name)
				if r.singleton || stage != clearing && ctx.Err() == nil {
					assert.NoError(t, r.ctx.Err(), "%s got a value with a dead context", name)
				}
			}
		}
		time.Sleep(delay)
		if does == "ok" {
			return nil
		}
		if does == "answer" && stage != clearing && stage != lifecycle.StageClose {
			return &reply{rank: 1}
		}
		own := errors.New("the failure of " + name)
		if _, hasDeadline := ctx.Deadline(); ctx.Err() == nil || !hasDeadline && stage == clearing {
			l.mu.Lock()
			l.failures[name] = own
			l.mu.Unlock()
		}
		if does == "panic" {
			panic(own)
		}
		return own
	}, opts...)
}

// check holds a record against what its commands did.
func (l *ledger) check(rec *lifecycle.Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	blamed := map[string][]string{}
	required := false
	for _, s := range rec.Stages {
		for _, c := range s.Commands {
			for name, own := range l.failures {
				if errors.Is(c.Err, own) {
					blamed[name] = append(blamed[name], c.Plan.Name)
					required = required || !c.Plan.Optional && s.Stage != clearing
				}
			}
		}
	}
	for name := range l.failures {
		assert.Equal(l.t, []string{name}, blamed[name], "a failure is in the record once, with its own command")
	}
	if required {
		assert.True(l.t, rec.Outcome.Failed(), "a required command has failed, and the outcome is %v", rec.Outcome)
	}
	if e, ok := errors.AsType[*lifecycle.Error](rec.Err); ok && l.failures[e.Command] != nil {
		assert.ErrorIs(l.t, e, l.failures[e.Command])
	}
	clear(l.failures)
}

// Random wirings go through init, requests that are cancelled at any moment, and
// close, and then through all of that again.
func TestLifetimesInRandomWirings(t *testing.T) {
	testkit.CaptureLog(t)
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			l := &ledger{t: t, failures: map[string]error{}}
			var opts []lifecycle.Option
			var tokens []*lifecycle.Token[*resource]
			for i := range 4 { // two singletons, and then two values for each run
				token := lifecycle.NewToken[*resource](fmt.Sprint("token", i))
				var needs *lifecycle.Token[*resource]
				if i > 0 && rapid.Bool().Draw(t, "needs") {
					needs = rapid.SampledFrom(tokens).Draw(t, "needed")
				}
				opts, tokens = append(opts, l.provider(token, needs, i < 2)), append(tokens, token)
			}
			for _, stage := range []lifecycle.Stage{user, page, generate, clearing, lifecycle.StageClose} {
				offered := tokens
				if stage == lifecycle.StageClose {
					offered = tokens[:2]
				}
				for k := range rapid.IntRange(0, 3).Draw(t, "commands") {
					opts = append(opts, l.command(stage, fmt.Sprint(stage, k), offered))
				}
			}
			var runs atomic.Int32
			app, err := lifecycle.New(append(opts, lifecycle.Observe(lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
				l.check(rec)
				runs.Add(1)
			})))...)
			require.NoError(t, err)

			var begun int32
			for range 2 {
				require.NoError(t, app.Run(context.Background(), lifecycle.LineInit))
				requests := rapid.IntRange(1, 3).Draw(t, "requests")
				for i := range requests {
					l.serve(app)
					if i < requests-1 {
						time.Sleep(time.Minute) // the last one's clear is left for close to wait for
					}
				}
				_ = app.Run(context.Background(), lifecycle.LineClose) // its commands may fail
				begun += int32(requests) + 2
				assert.Equal(t, begun, runs.Load(), "every run has ended, once")

				time.Sleep(time.Minute) // for a command that close has left behind
				for _, ctx := range l.contexts {
					assert.Error(t, ctx.Err(), "every context ends")
				}
				for _, r := range l.resources {
					assert.EqualValues(t, 1, r.closes.Load(), "every value is closed once")
				}
			}
		})
	})
}

func (l *ledger) serve(app *lifecycle.Runner) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if rapid.Bool().Draw(l.t, "leaves") {
		defer time.AfterFunc(3*l.tick("after"), cancel).Stop()
	}
	call, err := app.Begin(ctx, lifecycle.LineCustomer, &lifecycle.Request{Handler: true, Responder: new(replies)})
	require.NoError(l.t, err)
	defer call.End(lifecycle.Result{})
	_ = call.Do(func(ctx context.Context) error { // the record has the failure
		l.keep(ctx)
		call.Commit()
		time.Sleep(10 * ms)
		return nil
	})
}
