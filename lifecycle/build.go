package lifecycle

import (
	"context"
	"errors"
	"time"
)

// fill runs the provider in ctx. However that ends, it calls then before it
// releases those who wait, and tells it whether the provider returned.
func (b *build) fill(ctx context.Context, p *provider, then func(returned bool)) {
	returned := false
	defer close(b.ready)
	defer func() {
		if !returned {
			b.value, b.err = nil, newPanicError(recover())
		}
		then(returned)
	}()
	b.value, b.err = p.build(ctx)
	_, b.err = classify(b.err)
	returned = true
}

// release frees the build's context from the asker's, and reports whether that
// was in time. The clock is asked too, because a dialer that was given the
// deadline may give up a moment before the timer fires.
func (b *build) release() bool {
	if deadline, ok := b.ctx.Deadline(); ok && !time.Now().Before(deadline) {
		b.ctx.end(context.DeadlineExceeded, nil)
	}
	b.ctx.detach()
	return b.ctx.Err() == nil
}

// discard fails a build that has outlasted its asker. Its value may hold the dead
// context, so the next asker gets another.
func (b *build) discard() {
	if b.retry = true; b.err == nil {
		_, err := interruption(&b.ctx)
		b.value, b.err = nil, discardedError{err}
	}
}

// discardedError is why a value was thrown away although its provider had succeeded.
type discardedError struct{ error }

func (e discardedError) Unwrap() error { return e.error }

// provide builds a per-run value with the asker's values, so that its spans hang
// under the asker's. Its context then lasts as long as that of commands.
func (call *Call) provide(ctx context.Context, f *frame, at *Run, key *tokenKey, p *provider) (value, error) {
	var asker *build
	var step *step
	if f.at.call == call {
		asker, step = f.build, f.step
	}
	return call.values.obtain(ctx, ctx, key, asker, func(b *build) {
		b.fill(&frame{Context: &b.ctx, at: *at, step: step, build: b}, p, func(returned bool) {
			// What clear or an error page asks for is not bound by the failure of the line.
			inLine := at.command != nil && !call.lineEnded.Load()
			switch inTime := b.release(); {
			case inTime && inLine:
				b.ctx.follow(call.commandCtx)
			case inTime || !returned:
			case b.err == nil && inLine && call.commandCtx.Err() != nil:
				// The context of every command has ended, so another build would fare no better.
			default:
				b.discard()
				call.values.forget(b)
			}
		})
	})
}

// singleton gets a singleton for a run. A client's leaving fails no request by
// itself, so a provider that has not minded it builds again, on a live context.
func (call *Call) singleton(ctx context.Context, f *frame, key *tokenKey, p *provider) (value, error) {
	v, err := call.runner.singleton(ctx, f, key, p)
	if _, discarded := errors.AsType[discardedError](err); !discarded || call.request == nil ||
		!errors.Is(call.root.Err(), context.Canceled) || call.failed() != nil {
		return v, err
	}
	live, cancel := context.WithoutCancel(ctx), context.CancelFunc(func() {})
	if deadline, ok := ctx.Deadline(); ok {
		live, cancel = context.WithDeadline(live, deadline)
	}
	defer cancel()
	return call.runner.singleton(live, f, key, p)
}

// singleton builds in a context of its own, since the value outlives the request
// that happened to ask first, and must keep nothing of it.
func (r *Runner) singleton(ctx context.Context, f *frame, key *tokenKey, p *provider) (value, error) {
	var asker *build
	if f.at.call == nil {
		asker = f.build
	}
	// A singleton takes the long way, on which it is recorded what it was made from.
	if b := p.built.Load(); b != nil && asker == nil {
		return b.value, nil
	}
	return r.singletons.obtain(ctx, context.Background(), key, asker, func(b *build) {
		b.runner = r
		b.fill(&frame{Context: &b.ctx, build: b}, p, func(returned bool) {
			if !b.release() && returned {
				b.discard()
			}
			if b.err != nil || !r.keepSingleton(b, p) {
				r.dropSingleton(b)
			}
		})
	})
}

// keepSingleton publishes a value, unless the Runner was closed while it was built.
func (r *Runner) keepSingleton(b *build, p *provider) bool {
	s := &r.singletons
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.builds[b.key] != b || s.closed || b.usesClosed(map[*build]bool{}) {
		b.value, b.err = nil, ErrNoRun
		return false
	}
	// Its clean-ups move behind those of the singletons that it was made from, and so run first.
	taken := s.takeCleanups(b)
	s.cleanups = append(s.cleanups, taken...)
	if !r.closingSingletons {
		p.built.Store(b)
	}
	return true
}

// dropSingleton runs the clean-ups of a build that has failed.
func (r *Runner) dropSingleton(b *build) {
	s := &r.singletons
	s.mu.Lock()
	own := scope{cleanups: s.takeCleanups(b)}
	for i := range own.cleanups {
		own.cleanups[i].of = nil
	}
	b.closed, b.retry = true, b.retry && s.builds[b.key] == b
	s.mu.Unlock()
	defer s.forget(b)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	own.close(ctx, func(_ Outcome, err error) { b.err = join(b.err, err) })
}

// hideSingletons sends every asker through the scope, which knows what has been cleaned up.
func (r *Runner) hideSingletons() {
	r.singletons.mu.Lock()
	defer r.singletons.mu.Unlock()
	r.closingSingletons = true
	for _, p := range r.providers {
		p.built.Store(nil)
	}
}

// forgetSingletons ends their contexts, and has any later run build them again.
func (r *Runner) forgetSingletons() {
	r.hideSingletons()
	s := &r.singletons
	s.endContexts()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.builds, s.closed, s.cleaned, r.closingSingletons = nil, false, false, false
}
