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
	builds   map[*tokenKey]*build
	cleanups []cleanup
	cleaned  bool // whether the clean-ups of any build have run
	closed   bool // whether it takes no more values and clean-ups
}

// build is one attempt to make a provided value.
type build struct {
	key    *tokenKey
	runner *Runner
	// ctx is the provider's context, which the value may hold on to.
	ctx   follower
	ready chan struct{}
	// These are final once ready is closed.
	value value
	err   error
	retry bool // the failure was its asker's alone, so the next asker builds again

	// The scope's mutex guards these.
	needs    []*build // the builds that this one has asked for
	cleanups int      // how many of its clean-ups have not ended
	closed   bool     // whether they have run, so that it takes no more
}

type cleanup struct {
	fn func(context.Context) error
	of *build // nil unless a provider registered it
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

// obtain returns the key's value, and calls fill unless someone else has. asker
// is the build in this scope that wants the value, if any. A new build's context
// has the values of values, and follows ctx.
func (s *scope) obtain(ctx, values context.Context, key *tokenKey, asker *build, fill func(*build)) (value, error) {
	for {
		b, mine, err := s.claim(ctx, values, key, asker)
		if err != nil {
			return nil, err
		}
		if mine {
			fill(b)
			return b.value, b.err
		}
		if !b.isReady() {
			select {
			case <-b.ready:
			case <-ctx.Done():
				_, err := interruption(ctx)
				return nil, err
			}
		}
		if !b.retry {
			return b.value, b.err
		}
	}
}

// claim finds or starts the key's build. It records who needs what under the same
// lock, so a cycle is seen even when two commands enter it from both ends.
func (s *scope) claim(ctx, values context.Context, key *tokenKey, asker *build) (b *build, mine bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch b = s.builds[key]; {
	case b == nil && s.closed:
		return nil, false, ErrNoRun
	case b == nil:
		if s.builds == nil {
			s.builds = map[*tokenKey]*build{}
		}
		b, mine = &build{key: key, ready: make(chan struct{})}, true
		b.ctx.start(values, ctx)
		s.builds[key] = b
	case s.cleaned && b.usesClosed(map[*build]bool{}):
		return nil, false, fmt.Errorf("its clean-up has run: %w", ErrNoRun)
	}
	if asker != nil && !asker.isReady() {
		if path := b.pathTo(asker, map[*build]bool{}); path != nil {
			return nil, false, fmt.Errorf("the providers form a cycle: %s -> %s", strings.Join(path, " -> "), key.name)
		}
		asker.needs = append(asker.needs, b)
	}
	return b, mine, nil
}

func (b *build) isReady() bool {
	select {
	case <-b.ready:
		return true
	default:
		return false
	}
}

// pathTo returns the names on a chain of unfinished builds from b to target, or nil.
func (b *build) pathTo(target *build, seen map[*build]bool) []string {
	if b == target {
		return []string{b.key.name}
	}
	if seen[b] || b.isReady() {
		return nil
	}
	seen[b] = true
	for _, next := range b.needs {
		if path := next.pathTo(target, seen); path != nil {
			return append([]string{b.key.name}, path...)
		}
	}
	return nil
}

// usesClosed reports whether b's value, or one that it was made from, has been cleaned up.
func (b *build) usesClosed(seen map[*build]bool) bool {
	if seen[b] || b.isReady() && b.err != nil {
		return false
	}
	seen[b] = true
	return b.closed || slices.ContainsFunc(b.needs, func(next *build) bool { return next.usesClosed(seen) })
}

// forget lets the next asker build again, and ends b's context.
func (s *scope) forget(b *build) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.builds[b.key] == b {
		delete(s.builds, b.key)
	}
	b.ctx.end(context.Canceled, b.err)
}

// endContexts ends the contexts of all builds.
func (s *scope) endContexts() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.builds {
		b.ctx.end(context.Canceled, nil)
	}
}

func (s *scope) addCleanup(c cleanup) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || c.of != nil && c.of.closed {
		return false
	}
	if c.of != nil {
		c.of.cleanups++
	}
	s.cleanups = append(s.cleanups, c)
	return true
}

// takeCleanups removes the clean-ups of b, and returns them. It needs the mutex.
func (s *scope) takeCleanups(b *build) (taken []cleanup) {
	s.cleanups = slices.DeleteFunc(s.cleanups, func(c cleanup) bool {
		if c.of == b {
			taken = append(taken, c)
		}
		return c.of == b
	})
	return taken
}

// closeIfIdle closes the scope unless clean-ups wait, and reports whether it did.
func (s *scope) closeIfIdle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = len(s.cleanups) == 0
	return s.closed
}

// close runs the clean-ups, the last first, and those that they add too.
func (s *scope) close(ctx context.Context, report func(Outcome, error)) {
	for {
		s.mu.Lock()
		last := len(s.cleanups) - 1
		if s.closed = last < 0; s.closed {
			s.mu.Unlock()
			return
		}
		c := s.cleanups[last]
		s.cleanups = slices.Delete(s.cleanups, last, last+1)
		s.mu.Unlock()
		s.runCleanup(ctx, c, report)
	}
}

func (s *scope) runCleanup(ctx context.Context, c cleanup, report func(Outcome, error)) {
	var err error
	exiting := true
	defer func() {
		if exiting {
			err = newPanicError(nil)
		}
		if outcome, err := classify(err); err != nil {
			report(outcome, err)
		}
		if c.of != nil {
			s.mu.Lock()
			if c.of.cleanups--; c.of.cleanups == 0 {
				c.of.closed, s.cleaned = true, true
			}
			s.mu.Unlock()
		}
		if exiting { // runtime.Goexit is ending this goroutine, and the others have yet to run
			s.close(ctx, report)
		}
	}()
	if p := protect(func() { err = c.fn(ctx) }); p != nil {
		err = p
	}
	exiting = false
}
