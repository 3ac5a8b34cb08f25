package spa

import (
	"context"
	"errors"
	"sync"

	"github.com/stageline/stageline/lifecycle"
)

// The causes with which a navigation is aborted.
var (
	errReplaced = errors.New("a newer navigation has begun")
	errPageGone = errors.New("the page has gone away")
)

// tab is one page load, from init to close. It decides which navigation is the
// current one. Its event methods never wait, since the browser waits for them.
type tab struct {
	config
	win    window
	runner *lifecycle.Runner
	show   func(context.Context) error
	// These are set before any navigation can begin.
	ctx   context.Context
	leave context.CancelCauseFunc

	// ready is closed once the page load has succeeded and has set loaded.
	ready    chan struct{}
	loaded   *lifecycle.Run
	screen   chan struct{} // held while show runs
	running  sync.WaitGroup
	timeline timeline

	mu      sync.Mutex
	bar     address // what the address bar has
	drawn   string  // the page that was shown last
	current *navigation
}

func newTab(win window, r *lifecycle.Runner, show func(context.Context) error, cfg config, first address) *tab {
	return &tab{
		config: cfg, win: win, runner: r, show: show, bar: first,
		ready: make(chan struct{}), screen: make(chan struct{}, 1),
	}
}

func (t *tab) run(ctx context.Context) error {
	t.ctx, t.leave = context.WithCancelCause(context.WithValue(ctx, placeKey{}, place{tab: t}))
	load := &navigation{to: t.bar, inBar: true, load: true}
	// Nothing aborts the page load, since every navigation needs its values.
	load.ctx = context.WithValue(t.ctx, placeKey{}, place{t, load})
	t.current = load
	stop := t.win.listen(t)

	var failure error
	_, _, err := t.runLine(t.ctx, lifecycle.LineInit, nil, nil, nil)
	if err == nil {
		// Apart, so that a command that is stuck in it cannot keep close from running.
		t.running.Go(func() {
			if failure = t.loadPage(load); failure != nil {
				t.leave(failure)
			}
		})
		<-t.ctx.Done()
	} else if t.ctx.Err() == nil {
		failure = err
	}

	t.mu.Lock() // no navigation begins after this
	t.leave(failure)
	t.mu.Unlock()
	stop()
	// Before the wait: a page that is going away gets no further turn, so an
	// aborted command that waits for the browser would never end.
	_, _, err = t.runLine(context.WithoutCancel(t.ctx), lifecycle.LineClose, nil, nil, nil)
	t.running.Wait()
	return errors.Join(failure, err)
}

// clicked reports whether it has taken the click from the browser. During the
// page load it takes none: the browser gets there sooner than a queue would.
func (t *tab) clicked(c click) bool {
	select {
	case <-t.ready:
	default:
		return false
	}
	to, err := parseAddress(c.href)
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil || !c.plain() || !to.sameOrigin(t.bar) || to.jumpsWithin(t.bar) {
		return false
	}
	return t.begin(&navigation{to: to})
}

// traversed follows back, forward, and jumps to a fragment.
func (t *tab) traversed(href string) {
	to, err := parseAddress(href)
	if err != nil {
		t.win.reload()
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	moved := to.page != t.bar.page
	t.bar = to
	if moved {
		t.begin(&navigation{to: to, inBar: true})
	} else {
		t.dropPending()
	}
}

// hidden ends the tab, unless the page enters the back/forward cache.
func (t *tab) hidden(cached bool) {
	if !cached {
		t.leave(errPageGone)
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.dropPending() // or it would finish when the user comes back
}

// navigate starts a navigation from code that ran for from, which may be nil.
func (t *tab) navigate(from *navigation, target string) error {
	href := t.win.resolve(target)
	to, err := parseAddress(href)
	if err != nil || href == "" {
		return errors.New("it is not a valid URL")
	}
	jump, err := t.admit(from, to)
	if jump {
		t.win.assign(to.href) // outside the lock: it fires popstate at once
	}
	return err
}

func (t *tab) admit(from *navigation, to address) (jump bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case !to.sameOrigin(t.bar):
		return false, errors.New("it is on another origin")
	case from != nil && !from.shown && from.ctx.Err() != nil:
		return false, context.Cause(from.ctx)
	case to.jumpsWithin(t.bar):
		return true, nil
	}
	// A page that redirects must not stay in the history, or back would lead forward.
	n := t.current
	redirect := !n.shown && (from == n || n.load)
	if !t.begin(&navigation{to: to, replace: redirect && (n.inBar || n.replace)}) {
		return false, context.Cause(t.ctx)
	}
	return false, nil
}

// begin makes n the current navigation. The caller holds mu.
func (t *tab) begin(n *navigation) bool {
	if t.ctx.Err() != nil {
		return false
	}
	if !t.current.load {
		t.current.abort(errReplaced)
	}
	n.ctx, n.abort = context.WithCancelCause(context.WithValue(t.ctx, placeKey{}, place{t, n}))
	t.current = n
	t.running.Go(func() { t.follow(n) })
	return true
}

// dropPending aborts a navigation that has not reached the address bar, as the
// browser does with its own. The caller holds mu.
func (t *tab) dropPending() {
	if t.current.inBar {
		return
	}
	t.current.abort(errReplaced)
	if t.drawn != t.bar.page {
		// It had replaced a back or forward, whose page is still owed.
		t.begin(&navigation{to: t.bar, inBar: true})
	}
}
