package lifecycle

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// scope holds the values of one run, or a Runner's singletons.
type scope struct {
	mu       sync.Mutex
	set      map[*tokenKey]value
	cells    map[*tokenKey]*cell
	cleanups []func(context.Context) error
	closed   bool
}

// cell is one build of a provided value.
type cell struct {
	key   *tokenKey
	ready chan struct{}
	// These are final once ready is closed.
	value value
	err   error
	retry bool // the failure was its asker's alone

	needs []*cell // the builds that this one has asked for; guarded by its scope

	// For a singleton only.
	runner *Runner
	own    *scope // the clean-ups of this build
}

func (s *scope) put(key *tokenKey, v value) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false
	}
	if s.set == nil {
		s.set = map[*tokenKey]value{}
	}
	s.set[key] = v
	return true
}

func (s *scope) get(key *tokenKey) value {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.set[key]
}

func (s *scope) snapshot() map[*tokenKey]value {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.set)
}

// obtain returns the key's value, and calls build unless someone else has.
// asker is the build in this scope that wants it, if any.
func (s *scope) obtain(ctx context.Context, key *tokenKey, asker *cell, build func(*cell)) (value, error) {
	for {
		c, mine, err := s.claim(key, asker)
		if err != nil {
			return nil, err
		}
		if mine {
			build(c)
			return c.value, c.err
		}
		if !c.isReady() {
			select {
			case <-c.ready:
			case <-ctx.Done():
				_, err := interruption(ctx)
				return nil, err
			}
		}
		if !c.retry {
			return c.value, c.err
		}
	}
}

// claim finds or makes the key's cell. It records who needs what under the same
// lock, so a cycle is seen even when two commands enter it from both ends.
func (s *scope) claim(key *tokenKey, asker *cell) (c *cell, mine bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c = s.cells[key]; c == nil {
		if s.closed {
			return nil, false, ErrNoRun
		}
		if s.cells == nil {
			s.cells = map[*tokenKey]*cell{}
		}
		c, mine = &cell{key: key, ready: make(chan struct{})}, true
		s.cells[key] = c
	}
	if asker != nil && !asker.isReady() && !c.isReady() {
		if path := c.pathTo(asker, map[*cell]bool{}); path != nil {
			return nil, false, fmt.Errorf("the providers form a cycle: %s -> %s", strings.Join(path, " -> "), key.name)
		}
		asker.needs = append(asker.needs, c)
	}
	return c, mine, nil
}

func (c *cell) isReady() bool {
	select {
	case <-c.ready:
		return true
	default:
		return false
	}
}

func (c *cell) pathTo(target *cell, seen map[*cell]bool) []string {
	if c == target {
		return []string{c.key.name}
	}
	if seen[c] || c.isReady() {
		return nil
	}
	seen[c] = true
	for _, next := range c.needs {
		if path := next.pathTo(target, seen); path != nil {
			return append([]string{c.key.name}, path...)
		}
	}
	return nil
}

// fill runs the provider, and calls then however it ends, before it releases
// those who wait.
func (c *cell) fill(ctx context.Context, p *provider, then func()) {
	returned := false
	defer close(c.ready)
	defer func() {
		if !returned {
			c.value, c.err = nil, newPanicError(recover())
		}
		c.retry = returned && c.err != nil && ctx.Err() != nil
		then()
	}()
	c.value, c.err = p.build(ctx)
	returned = true
}

func (s *scope) forget(key *tokenKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.cells, key)
}

// provide builds a per-run value with the asker's values, so that its spans hang
// under the asker's. Its context then lasts as long as those of commands.
func (r *run) provide(ctx context.Context, f *frame, at *Run, key *tokenKey, p *provider) (value, error) {
	var asker *cell
	var step *step
	if f.at.run == r {
		asker, step = f.build, f.step
	}
	return r.values.obtain(ctx, key, asker, func(c *cell) {
		own := newBuilding(ctx, ctx)
		c.fill(&frame{Context: own, at: *at, step: step, build: c}, p, func() {
			if own.release() && !r.lineIsOver() { // clear is not bound by the run's cancellation
				own.follow(&r.ctx)
			}
			if c.retry {
				r.values.forget(key)
			}
		})
	})
}

// singleton builds in a context of its own: the value outlives the request that
// happened to ask first, and must keep nothing of it.
func (r *Runner) singleton(ctx context.Context, f *frame, key *tokenKey, p *provider) (value, error) {
	if c := p.built.Load(); c != nil {
		return c.value, nil
	}
	var asker *cell
	if f.at.run == nil {
		asker = f.build
	}
	return r.singletons.obtain(ctx, key, asker, func(c *cell) {
		own := newBuilding(context.Background(), ctx)
		c.runner, c.own = r, new(scope)
		c.fill(&frame{Context: own, build: c}, p, func() {
			if !own.release() && c.err == nil {
				// A value that holds a dead context would be broken for every later request.
				_, c.err = interruption(ctx)
				c.value, c.retry = nil, true
			}
			if c.err == nil {
				r.singletons.addCleanup(c.own.close)
				p.built.Store(c)
				return
			}
			r.singletons.forget(key)
			c.err = join(c.err, c.own.close(context.Background()))
			own.cancel(c.err)
		})
	})
}

func (s *scope) addCleanup(fn func(context.Context) error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.cleanups = append(s.cleanups, fn)
	}
	return !s.closed
}

// closeIfIdle closes the scope unless clean-ups wait, and reports whether it did.
func (s *scope) closeIfIdle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = len(s.cleanups) == 0
	return s.closed
}

// close runs the clean-ups, those that they add too.
func (s *scope) close(ctx context.Context) (err error) {
	for !s.closeIfIdle() {
		s.mu.Lock()
		cleanups := s.cleanups
		s.cleanups = nil
		s.mu.Unlock()
		for _, fn := range slices.Backward(cleanups) {
			err = join(err, protect(func() error { return fn(ctx) }))
		}
	}
	return err
}

// reopen lets a Runner that was closed build the singletons that it lacks.
func (s *scope) reopen() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = false
}
