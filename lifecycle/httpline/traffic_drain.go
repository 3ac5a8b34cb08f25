package httpline

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	// gracePeriod is for how long open connections may bring one more request.
	gracePeriod = time.Second
	// idleTime is after how long an idle connection is not expected to bring one.
	idleTime = 100 * time.Millisecond
	// h2cIdleTime is longer, because an HTTP/2 server reports a connection as idle
	// before it has flushed the last frames.
	h2cIdleTime = 250 * time.Millisecond
)

// drain ends all traffic, once the listener is closed. Requests may finish until
// the deadline of graceful. Then they are cut off, and their handlers have until
// forced ends to return.
func (t *traffic) drain(graceful, forced context.Context) error {
	deadline, _ := graceful.Deadline()
	half := time.Until(deadline) / 2
	defer t.halfway.fire()
	defer time.AfterFunc(half, t.halfway.fire).Stop()
	defer t.graceOver.fire()
	defer time.AfterFunc(min(half, gracePeriod), t.graceOver.fire).Stop()
	for _, c := range t.openHijacked() {
		if !c.h2c.Load() {
			c.cancel(ErrShutdown)
		}
	}

	// Shutdown drops any request that it has not yet read, even on a connection
	// that was accepted. So busy clients first get an answer that sends them away.
	poll(t.graceOver.ctx, t.noRequestExpected)
	if t.serverStopped.Load() {
		// A second Shutdown would call the functions of RegisterOnShutdown again.
		poll(graceful, func() bool { return len(t.served()) == 0 })
	} else {
		_ = t.srv.Shutdown(graceful) // what it could not end is counted below
	}

	var err error
	if !poll(graceful, t.ended) {
		err = fmt.Errorf("stageline: shutdown cut off %d requests and %d hijacked connections: %w",
			t.handlers.Load(), len(t.openHijacked()), context.DeadlineExceeded)
	}
	// With no error, these can only be clients that are slow to read their last bytes.
	// The context ends first, so that its cause is not that of a client who left.
	for _, c := range append(t.served(), t.openHijacked()...) {
		c.cancel(ErrShutdown)
		c.close()
	}
	_ = t.srv.Close() // its error would be that of the listener, which is closed already
	poll(forced, func() bool { return t.handlers.Load() == 0 })
	return err
}

// noRequestExpected reports whether no open connection is likely to bring another request.
func (t *traffic) noRequestExpected() bool {
	return !slices.ContainsFunc(t.served(), func(c *connection) bool {
		state, age := c.lastState()
		return (state != http.StateIdle || age <= idleTime) && (state != http.StateNew || age <= gracePeriod)
	})
}

// closeUnusedConns closes the connections that have brought no request. A server
// that is shutting down would not serve them, yet it would wait five seconds for them.
func (t *traffic) closeUnusedConns() {
	if t.ownProtocols {
		return
	}
	for _, c := range t.served() {
		if state, _ := c.lastState(); state == http.StateNew {
			c.close()
		}
	}
}

// ended reports whether every handler has returned and every hijacked connection
// is closed. It closes those of h2c once they are idle, since nothing else would.
func (t *traffic) ended() bool {
	hijacked := t.openHijacked()
	if t.h2c.idleFor(h2cIdleTime) {
		for _, c := range hijacked {
			if c.h2c.Load() {
				c.cancel(ErrShutdown)
				c.close()
			}
		}
	}
	return len(hijacked) == 0 && t.handlers.Load() == 0
}

// poll reports whether done came true before ctx ended.
func poll(ctx context.Context, done func() bool) bool {
	tick := time.NewTicker(5 * time.Millisecond)
	defer tick.Stop()
	for !done() {
		select {
		case <-tick.C:
		case <-ctx.Done():
			return done()
		}
	}
	return true
}
