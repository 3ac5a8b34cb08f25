package lifecycle

import (
	"context"
	"sync"
	"sync/atomic"
)

// counter counts work that is under way. Unlike a semaphore it reserves nothing,
// or long-lived streams would use the room up, and it takes no lock while nobody waits.
type counter struct {
	size    atomic.Int64
	watched atomic.Bool
	mu      sync.Mutex
	shrunk  chan struct{}
}

func (c *counter) add() { c.size.Add(1) }

func (c *counter) done() {
	c.size.Add(-1)
	if !c.watched.Load() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.shrunk != nil {
		close(c.shrunk)
		c.shrunk = nil
		c.watched.Store(false)
	}
}

// waitBelow reports whether the count fell under limit before ctx ended.
func (c *counter) waitBelow(ctx context.Context, limit int64) bool {
	return c.waitUntil(ctx, func() bool { return c.size.Load() < limit })
}

// waitUntil asks enough whenever the count falls, and reports whether it said yes before ctx ended.
func (c *counter) waitUntil(ctx context.Context, enough func() bool) bool {
	for !enough() {
		c.mu.Lock()
		if c.shrunk == nil {
			c.shrunk = make(chan struct{})
			c.watched.Store(true)
		}
		shrunk := c.shrunk
		c.mu.Unlock()
		if enough() {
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
