package lifecycle

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	defaultMaxPendingClear = 4096
	// stuckAfter is how long no clear work may end before a full backlog counts as stuck.
	stuckAfter = time.Second
)

// backlog holds the calls whose clear work goes on in the background.
type backlog struct {
	count counter
	// refusing means that requests have been turned away since clear work last ended.
	refusing atomic.Bool
	log      logLimit

	mu       sync.Mutex
	calls    map[*Call]struct{}
	progress time.Time // when clear work last ended, or the backlog was last empty
}

func (b *backlog) add(call *Call) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.calls) == 0 {
		b.progress = time.Now()
	}
	b.calls[call] = struct{}{}
	b.count.add()
}

func (b *backlog) remove(call *Call) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.calls, call)
	b.progress = time.Now()
	b.refusing.Store(false)
	b.count.done()
}

// untilStuck returns the time left until the backlog counts as stuck. If none is
// left and refuse is set, the Runner stops being ready.
func (b *backlog) untilStuck(refuse bool) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	left := stuckAfter - time.Since(b.progress)
	if left <= 0 && refuse && len(b.calls) > 0 {
		b.refusing.Store(true)
	}
	return left
}

// culprits names what the calls in the backlog are waiting for.
func (b *backlog) culprits() string {
	b.mu.Lock()
	calls := slices.Collect(maps.Keys(b.calls))
	b.mu.Unlock()
	counts := map[string]int{}
	for _, call := range calls {
		f := call.snapshot()
		for _, c := range f.Waiting {
			counts[fmt.Sprintf("command %q", c)]++
		}
		if len(f.Waiting) == 0 {
			counts["a clean-up"]++
		}
	}
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s in %d requests", name, counts[name]))
	}
	return strings.Join(parts, ", ")
}

// admit waits for room in the backlog. If none comes, it fails the run.
func (call *Call) admit() bool {
	b, limit := &call.runner.backlog, int64(call.request.MaxPendingClear)
	refuse := limit <= 0
	if refuse {
		limit = defaultMaxPendingClear
	}
	if b.count.size.Load() < limit {
		return true
	}
	call.position.enter(queued, 0)
	defer func() {
		call.position.leave()
		call.clock = call.elapsed()
		call.rec.Queued = call.clock
	}()
	for {
		left := b.untilStuck(refuse)
		if left <= 0 {
			if b.log.allow() {
				err := fmt.Errorf("%w: waiting for %s; give clear commands that do I/O a Timeout", ErrOverloaded, b.culprits())
				logFailure(context.Background(), "stageline: new requests are held up", err, TraceID{})
			}
			if refuse {
				// Its clear would only hang with the others, and the backlog would have no bound.
				call.skipClear = true
				call.fail(&Error{Line: call.line.name, Outcome: OutcomeError, Err: ErrOverloaded})
				return false
			}
			left = stuckAfter
		}
		ctx, cancel := context.WithTimeout(call.root.Context, left)
		admitted := b.count.waitBelow(ctx, limit)
		cancel()
		if admitted {
			return true
		}
		if outcome, err := interruption(call.root.Context); err != nil {
			call.fail(&Error{Line: call.line.name, Outcome: outcome, Err: err})
			return false
		}
	}
}
