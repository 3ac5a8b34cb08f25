package lifecycle

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
)

// hasClear reports whether the run has commands after its line.
func (r *run) hasClear() bool {
	return r.line.body < len(r.rec.Stages) && len(r.rec.Stages[r.line.body].Commands) > 0
}

// clear runs the clear stage and the clean-ups, and ends the run.
func (r *run) clear() (err error) {
	// Deferred, because a command or a clean-up may call runtime.Goexit.
	defer r.finish()
	defer func() {
		if r.hasClear() {
			err = r.rec.Stages[r.line.body].Err
		}
		r.rec.CleanupErr = r.cleanUp(&r.values)
		if r.line.name == LineClose {
			r.rec.CleanupErr = join(r.rec.CleanupErr, r.cleanUp(&r.runner.singletons))
			r.runner.singletons.reopen()
		}
		err = join(err, r.rec.CleanupErr)
	}()
	if r.hasClear() {
		r.clock = r.elapsed()
		r.runStage(&r.detached, r.line.body)
	}
	return nil
}

func (r *run) cleanUp(s *scope) error {
	if s.closeIfIdle() {
		return nil
	}
	r.cleaningSince.Store(int64(r.elapsed()) + 1)
	err := s.close(&frame{Context: &r.detached, at: r.root.at})
	if err == nil {
		return nil
	}
	return &Error{Line: r.line.name, Outcome: outcomeOf(err), Err: fmt.Errorf("clean-up: %w", err)}
}

func (r *run) finish() {
	if r.hasClear() {
		r.rec.Stages[r.line.body].settle(-1)
		r.steps.seal(r, len(r.rec.Stages), -1)
	}
	r.ctx.end()
	if r.web != nil && r.web.stopTimer != nil {
		r.web.stopTimer()
	}
	defer r.flight.remove() // last, so that a run is never neither in flight nor ended
	r.publishEnd()
}

// backlog counts the requests whose clear work has not ended.
type backlog struct {
	size    atomic.Int64
	watched atomic.Bool
	mu      sync.Mutex
	shrunk  chan struct{}
}

func (b *backlog) done() {
	b.size.Add(-1)
	if !b.watched.Load() {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.shrunk != nil {
		close(b.shrunk)
		b.shrunk = nil
		b.watched.Store(false)
	}
}

// waitBelow returns once the backlog is under limit. It reserves nothing, or
// long-lived streams would use the room up.
func (b *backlog) waitBelow(ctx context.Context, limit int64) bool {
	for b.size.Load() >= limit {
		b.mu.Lock()
		if b.shrunk == nil {
			b.shrunk = make(chan struct{})
			b.watched.Store(true)
		}
		shrunk := b.shrunk
		b.mu.Unlock()
		if b.size.Load() < limit {
			break
		}
		select {
		case <-shrunk:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func (b *backlog) drain(ctx context.Context) error {
	if b.waitBelow(ctx, 1) {
		return nil
	}
	outcome, cause := interruption(ctx)
	return &Error{Line: LineClose, Outcome: outcome, Err: fmt.Errorf("gave up waiting for the clear work of %d requests: %w", b.size.Load(), cause)}
}
