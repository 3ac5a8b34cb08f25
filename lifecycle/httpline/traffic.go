package httpline

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// ErrShutdown is the cause with which [Serve] cancels the context of a stream.
var ErrShutdown = errors.New("the server is shutting down")

// traffic follows what http.Server.Shutdown does not: streams, hijacked
// connections, and handlers that outlast their connection.
type traffic struct {
	srv      *http.Server
	handlers atomic.Int64
	// Event streams are told when the drain begins. Other flushed responses may
	// well have an end, so they get half of its time first.
	begun, halfway notice

	conns sync.Map // net.Conn -> *connection; every request looks here, so no lock

	mu       sync.Mutex
	hijacked map[net.Conn]*connection
	pruneAt  int
}

// notice is a context that serves as a signal.
type notice struct {
	context.Context
	give context.CancelFunc
}

func newNotice() notice {
	ctx, cancel := context.WithCancel(context.Background())
	return notice{ctx, cancel}
}

type connection struct {
	traffic  *traffic
	cancel   context.CancelCauseFunc
	handlers atomic.Int32

	mu    sync.Mutex
	state http.ConnState
	since time.Time
}

type connectionKey struct{}

func connectionOf(ctx context.Context) *connection {
	c, _ := ctx.Value(connectionKey{}).(*connection)
	return c
}

// watchTraffic hooks into srv, and keeps the hooks that it had.
func watchTraffic(srv *http.Server) *traffic {
	t := &traffic{
		srv: srv, begun: newNotice(), halfway: newNotice(),
		hijacked: map[net.Conn]*connection{},
	}
	next, connContext, connState := srv.Handler, srv.ConnContext, srv.ConnState
	if next == nil {
		next = http.DefaultServeMux
	}
	srv.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		if connContext != nil {
			ctx = connContext(ctx, conn)
		}
		return t.open(ctx, conn)
	}
	srv.ConnState = func(conn net.Conn, state http.ConnState) {
		t.change(conn, state)
		if connState != nil {
			connState(conn, state)
		}
	}
	srv.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.handlers.Add(1)
		defer t.handlers.Add(-1)
		if c := connectionOf(r.Context()); c != nil {
			c.handlers.Add(1)
			defer c.handlers.Add(-1)
		}
		if t.begun.Err() != nil {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
	return t
}

func (t *traffic) open(ctx context.Context, conn net.Conn) context.Context {
	c := &connection{traffic: t, since: time.Now()}
	ctx, c.cancel = context.WithCancelCause(context.WithValue(ctx, connectionKey{}, c))
	t.conns.Store(conn, c)
	return ctx
}

func (t *traffic) change(conn net.Conn, state http.ConnState) {
	v, _ := t.conns.Load(conn)
	c, ok := v.(*connection)
	if !ok {
		return
	}
	c.note(state)
	switch state {
	case http.StateClosed:
		t.conns.Delete(conn)
		c.cancel(nil)
	case http.StateHijacked:
		t.mu.Lock()
		defer t.mu.Unlock()
		if len(t.hijacked) >= t.pruneAt {
			t.prune()
		}
		t.hijacked[conn] = c
		t.conns.Delete(conn)
		if t.begun.Err() != nil {
			c.cancel(ErrShutdown)
		}
	default:
	}
}

func (c *connection) note(state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state, c.since = state, time.Now()
}

func (c *connection) last() (http.ConnState, time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state, time.Since(c.since)
}

func (t *traffic) eachConn(fn func(net.Conn, *connection)) {
	t.conns.Range(func(key, value any) bool {
		fn(key.(net.Conn), value.(*connection)) //nolint:forcetypeassert // Only open stores.
		return true
	})
}

// settled reports whether no open connection is likely to bring another request.
func (t *traffic) settled() bool {
	settled := true
	t.eachConn(func(_ net.Conn, c *connection) {
		state, age := c.last()
		settled = settled && (state == http.StateIdle && age > 100*time.Millisecond || state == http.StateNew && age > time.Second)
	})
	return settled
}

// prune forgets the hijacked connections that have ended. The server never
// reports that, so it is asked of each whenever their number has doubled.
func (t *traffic) prune() {
	for conn, c := range t.hijacked {
		if c.handlers.Load() == 0 && !isOpen(conn) {
			c.cancel(nil)
			delete(t.hijacked, conn)
		}
	}
	t.pruneAt = 2*len(t.hijacked) + 16
}

// isOpen asks the socket without touching it. A connection that cannot be asked
// counts as ended when its handler returns.
func isOpen(conn net.Conn) bool {
	switch c := conn.(type) {
	case syscall.Conn:
		raw, err := c.SyscallConn()
		return err == nil && raw.Control(func(uintptr) {}) == nil
	case interface{ NetConn() net.Conn }:
		return isOpen(c.NetConn())
	}
	return false
}

// tellAtShutdown arranges for a flushed response to be interrupted.
func tellAtShutdown(ctx context.Context, header http.Header, interrupt func(error)) (stop func() bool) {
	c := connectionOf(ctx)
	if c == nil {
		return func() bool { return false }
	}
	when := c.traffic.halfway
	if strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream") {
		when = c.traffic.begun
	}
	return context.AfterFunc(when.Context, func() { interrupt(ErrShutdown) })
}

// drain ends all traffic, once the listener is closed: gently until patience
// ends, and then by force, with a wait until limit for the handlers to notice.
func (t *traffic) drain(patience, limit context.Context) error {
	deadline, _ := patience.Deadline()
	half := time.Until(deadline) / 2
	defer t.halfway.give()
	defer time.AfterFunc(half, t.halfway.give).Stop()
	t.mu.Lock()
	for _, c := range t.hijacked {
		c.cancel(ErrShutdown)
	}
	t.mu.Unlock()

	// Shutdown drops any request that it has not yet read, even on a connection
	// that was accepted. So busy clients first get an answer that sends them away.
	parting, cancel := context.WithTimeout(patience, min(half, time.Second))
	defer cancel()
	poll(parting, t.settled)
	t.srv.RegisterOnShutdown(func() {
		// These can no longer be served, yet Shutdown would wait five seconds for them.
		t.eachConn(func(conn net.Conn, c *connection) {
			if state, _ := c.last(); state == http.StateNew {
				forceClose(conn)
			}
		})
	})
	_ = t.srv.Shutdown(patience) // what it could not end is counted below
	if poll(patience, t.idle) {
		_ = t.srv.Close() // a client that is slow to read the last bytes
		return nil
	}

	t.mu.Lock()
	err := fmt.Errorf("stageline: shutdown cut off %d requests and %d hijacked connections: %w",
		t.handlers.Load(), len(t.hijacked), context.DeadlineExceeded)
	t.eachConn(func(_ net.Conn, c *connection) { c.cancel(ErrShutdown) })
	for conn := range t.hijacked {
		forceClose(conn)
	}
	t.mu.Unlock()
	_ = t.srv.Close()
	poll(limit, func() bool { return t.handlers.Load() == 0 })
	return err
}

// forceClose goes beneath TLS, whose Close would first try to say goodbye.
func forceClose(conn net.Conn) {
	if c, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = c.NetConn()
	}
	_ = conn.Close()
}

func (t *traffic) idle() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.prune()
	return len(t.hijacked) == 0 && t.handlers.Load() == 0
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
