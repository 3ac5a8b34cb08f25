package spa

import (
	"context"
	"log/slog"
	"runtime/debug"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/internal/wire"
)

// navigation is one attempt to show a page.
type navigation struct {
	to      address
	load    bool // the page load, which has no abort
	replace bool // it takes the place of the present history entry
	ctx     context.Context
	abort   context.CancelCauseFunc

	// Only the navigation's own goroutine writes these, under the tab's mu.
	inBar, shown bool
}

// loadPage runs the customer line, and returns the error that ends the tab.
func (t *tab) loadPage(n *navigation) (failure error) {
	_, rec, err := t.runLine(n.ctx, lifecycle.LineCustomer, n, nil, func(ctx context.Context) {
		if failure = t.present(ctx, n); failure == nil {
			// Here, so that a slow clear stage holds up no navigation.
			t.loaded = lifecycle.Current(ctx)
			close(t.ready)
		}
	})
	switch {
	case t.ctx.Err() != nil:
		return nil
	case rec == nil || rec.Outcome != lifecycle.OutcomeOK:
		return err
	}
	logFailure(n.ctx, err)
	return failure
}

// follow takes a navigation from its spa line to the end of after_spa.
func (t *tab) follow(n *navigation) {
	select {
	case <-t.ready:
	case <-n.ctx.Done():
		return
	}
	var failure error
	run, rec, err := t.runLine(n.ctx, lifecycle.LineSPA, n, t.loaded, func(ctx context.Context) {
		failure = t.present(ctx, n)
	})
	switch {
	case n.ctx.Err() != nil:
	case n.shown:
		logFailure(n.ctx, err)
		t.finish(n, run)
	case failure != nil:
		t.fail(n, failure)
	case rec != nil && rec.Outcome == lifecycle.OutcomeCanceled && !n.inBar:
		t.stay(n)
	default:
		t.fail(n, err)
	}
}

// stay keeps the old page, after a command has aborted n.
func (t *tab) stay(n *navigation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.current == n {
		t.dropPending()
	}
}

func (t *tab) finish(n *navigation, from *lifecycle.Run) {
	if t.win.awaitPaint(n.ctx); n.ctx.Err() != nil {
		return
	}
	_, rec, err := t.runLine(n.ctx, lifecycle.LineAfterSPA, n, from, nil)
	if rec == nil || rec.Outcome != lifecycle.OutcomeCanceled {
		logFailure(n.ctx, err)
	}
}

// present shows n's page, unless n is stale by the time that the screen is free.
func (t *tab) present(ctx context.Context, n *navigation) (err error) {
	select {
	case t.screen <- struct{}{}:
		defer func() { <-t.screen }()
	case <-ctx.Done():
		return nil
	}
	defer func() {
		if v := recover(); v != nil {
			err = &lifecycle.PanicError{Value: v, Stack: debug.Stack()}
		}
	}()
	current, moved := t.enter(n)
	if !current {
		return nil
	}
	if err := t.show(ctx); err != nil {
		return err
	}
	t.mu.Lock()
	n.shown, t.drawn = ctx.Err() == nil, n.to.page
	t.mu.Unlock()
	// After back and forward, the browser restores the position itself.
	if moved && n.shown {
		t.win.scrollTo(n.to.url.Fragment)
	}
	return nil
}

// enter puts n in the address bar. That comes this late so that an aborted
// navigation leaves no history entry.
func (t *tab) enter(n *navigation) (current, moved bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.current != n || n.ctx.Err() != nil {
		return false, false
	}
	if n.inBar {
		return true, false
	}
	t.win.setAddress(n.to.href, n.replace || n.to.href == t.bar.href)
	t.bar, n.inBar = n.to, true
	return true, true
}

func (t *tab) fail(n *navigation, err error) {
	if t.onError != nil {
		t.onError(n.ctx, err)
		return
	}
	logFailure(n.ctx, err)
	if n.inBar {
		t.win.reload()
	} else {
		t.win.assign(n.to.href)
	}
}

// runLine runs a line for n, which is nil for init and close, and publishes its record.
func (t *tab) runLine(ctx context.Context, line lifecycle.Line, n *navigation, from *lifecycle.Run, show func(context.Context)) (run *lifecycle.Run, rec *lifecycle.Record, err error) {
	var page lifecycle.RunOption
	if n != nil {
		page = lifecycle.Page(n.to.page)
	}
	actions := line == lifecycle.LineCustomer ||
		line == lifecycle.LineSPA && t.mode == ModeBefore ||
		line == lifecycle.LineAfterSPA && t.mode == ModeAfter
	call, err := t.runner.Begin(ctx, line, nil, page, private.Of(t.runner).Navigation(from, actions, show))
	if err != nil {
		return nil, nil, err
	}
	// This is deferred because a command may end this goroutine with runtime.Goexit.
	defer func() {
		err = call.EndAndWait(lifecycle.Result{})
		rec = new(call.Record())
		if idle(rec) {
			return
		}
		t.timeline.add(t.win, rec)
		if t.reportTo != "" {
			t.win.post(t.reportTo, wire.Encode(rec))
		}
	}()
	return lifecycle.Current(call.Context()), nil, call.Do(nil)
}

// idle reports a run without commands, which is not worth a request.
func idle(rec *lifecycle.Record) bool {
	for i := range rec.Stages {
		if len(rec.Stages[i].Commands) > 0 {
			return false
		}
	}
	return true
}

func logFailure(ctx context.Context, err error) {
	if err != nil {
		slog.LogAttrs(ctx, slog.LevelError, "stageline: a navigation failed", slog.String("error", err.Error()))
	}
}
