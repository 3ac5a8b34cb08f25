// Package lifecycletest runs one module alone in a test, and tells what ran.
//
// Commands are named as [lifecycle.CommandPlan.String] names them: "module/name",
// or the name alone outside a module.
package lifecycletest

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// Value overrides a token with a fixed value, whether a module provides it,
// sets it, or none does.
func Value[T any](t *lifecycle.Token[T], v T) lifecycle.Option {
	return lifecycle.Override(t, func(context.Context) (T, error) { return v, nil })
}

// App is a Runner under test. It makes one run at a time.
type App struct {
	// Runner is the application itself.
	Runner *lifecycle.Runner

	t      testing.TB
	turn   sync.Mutex
	mu     sync.Mutex
	latest *lifecycle.Record
}

// New builds an application, and fails the test on a wiring mistake. It runs no
// line by itself.
func New(t testing.TB, opts ...lifecycle.Option) *App {
	t.Helper()
	a := &App{t: t}
	keep := lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.latest = rec
	})
	var err error
	if a.Runner, err = lifecycle.New(append(slices.Clip(opts), lifecycle.Observe(keep))...); err != nil {
		t.Fatal(err)
	}
	return a
}

// Result is one finished run, clear included.
type Result struct {
	// Err is what the line and clear failed with, or nil.
	Err    error
	Record *lifecycle.Record
	// Response is what [App.Request] answered, and nil after [App.Run].
	Response *httptest.ResponseRecorder
}

// Run runs a line.
func (a *App) Run(line lifecycle.Line, opts ...lifecycle.RunOption) *Result {
	a.t.Helper()
	return a.observe(func(res *Result) { res.Err = a.Runner.Run(a.t.Context(), line, opts...) })
}

// Request sends r through [httpline.Wrap] to next, which may be nil, and waits
// for clear.
func (a *App) Request(r *http.Request, next http.Handler, opts ...httpline.Option) *Result {
	a.t.Helper()
	res := a.observe(func(res *Result) {
		res.Response = httptest.NewRecorder()
		httpline.Wrap(a.Runner, next, opts...).ServeHTTP(res.Response, r)
		res.Err = private.Of(a.Runner).AwaitClear(a.t.Context())
	})
	res.Err = errors.Join(res.Record.Err, res.Record.CleanupErr)
	for _, s := range res.Record.Stages {
		if s.Stage == lifecycle.StageClear && s.Err != nil {
			res.Err = errors.Join(res.Err, s.Err)
		}
	}
	return res
}

func (a *App) observe(run func(*Result)) *Result {
	a.t.Helper()
	a.turn.Lock()
	defer a.turn.Unlock()
	a.take()
	res := &Result{}
	run(res)
	if res.Record = a.take(); res.Record == nil {
		a.t.Fatalf("lifecycletest: no line ran (error: %v)", res.Err)
	}
	return res
}

func (a *App) take() (rec *lifecycle.Record) {
	a.mu.Lock()
	defer a.mu.Unlock()
	rec, a.latest = a.latest, nil
	return rec
}

// Ran lists the commands that ran, by stage and then in the order of the plan.
func (r *Result) Ran() []string {
	var names []string
	for _, s := range r.Record.Stages {
		for _, c := range s.Commands {
			if c.Outcome != lifecycle.OutcomeSkipped {
				names = append(names, c.Plan.String())
			}
		}
	}
	return names
}

// Outcome tells how the first command of that name ended, and is
// [lifecycle.OutcomeSkipped] if none ran.
func (r *Result) Outcome(command string) lifecycle.Outcome {
	for _, s := range r.Record.Stages {
		for _, c := range s.Commands {
			if c.Plan.String() == command && c.Outcome != lifecycle.OutcomeSkipped {
				return c.Outcome
			}
		}
	}
	return lifecycle.OutcomeSkipped
}

// Steps lists the names of the steps, in the order in which they began.
func (r *Result) Steps() []string {
	var names []string
	for _, s := range r.Record.Steps {
		names = append(names, s.Name)
	}
	return names
}
