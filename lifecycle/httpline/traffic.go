package httpline

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// ErrShutdown is the cause with which [Serve] cancels the context of a stream, and
// of any request that it cuts off.
var ErrShutdown = errors.New("the server is shutting down")

// traffic follows what http.Server.Shutdown does not: streams, hijacked
// connections, and handlers that outlast their connection.
type traffic struct {
	next http.Handler // the server's own handler
	srv  *http.Server
	// handlers counts the requests inside the server's handler.
	handlers atomic.Int64
	// h2c is about the HTTP/2 connections that the handler serves itself.
	h2c h2cActivity
	// serverStopped means that the program has called srv.Shutdown or srv.Close.
	serverStopped atomic.Bool
	// ownProtocols means that the server has protocols which report no state.
	ownProtocols bool

	// The moments of a shutdown at which streams are told of it: event streams under
	// Wrap when it begins, other event streams a little later, and the remaining
	// flushed responses, which may well have an end, after half of the time.
	draining, graceOver, halfway event

	conns sync.Map // keyOf(conn) -> *connection; every request looks here, so it has no lock

	mu       sync.Mutex
	hijacked map[*connection]struct{}
	pruneAt  int
}

// event happens once. It is a context so that context.AfterFunc can wait for it.
type event struct {
	ctx  context.Context
	fire context.CancelFunc
}

func newEvent() event {
	ctx, cancel := context.WithCancel(context.Background())
	return event{ctx, cancel}
}

func (e event) fired() bool { return e.ctx.Err() != nil }

// watchTraffic hooks into srv, and keeps the hooks that it had.
func watchTraffic(srv *http.Server) *traffic {
	t := &traffic{
		srv: srv, draining: newEvent(), graceOver: newEvent(), halfway: newEvent(),
		hijacked: map[*connection]struct{}{},
	}
	for name := range srv.TLSNextProto {
		t.ownProtocols = t.ownProtocols || name != "h2" && name != "unencrypted_http2"
	}
	connContext, connState := srv.ConnContext, srv.ConnState
	if t.next, srv.Handler = srv.Handler, t; t.next == nil {
		t.next = http.DefaultServeMux
	}
	srv.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		if connContext != nil {
			ctx = connContext(ctx, conn)
		}
		return t.addConn(ctx, conn)
	}
	srv.ConnState = func(conn net.Conn, state http.ConnState) {
		if connState != nil {
			connState(conn, state)
		}
		t.setConnState(conn, state)
	}
	srv.RegisterOnShutdown(func() {
		t.serverStopped.Store(true)
		t.closeUnusedConns()
	})
	return t
}

func (t *traffic) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	t.handlers.Add(1)
	defer t.handlers.Add(-1)
	if c := connectionOf(r.Context()); c != nil {
		c.handlers.Add(1)
		defer c.handlers.Add(-1)
		if asksForH2C(r) {
			c.h2c.Store(true)
			defer c.h2c.Store(false)
		}
	}
	if t.draining.fired() {
		w.Header().Set("Connection", "close")
	}
	// Outside Wrap nobody sees the response begin, so the request has to tell. These
	// get a moment first, in which one under Wrap can finish its commands.
	if asksForEvents(r) {
		ctx, cancel := context.WithCancelCause(r.Context())
		defer cancel(nil)
		defer context.AfterFunc(t.graceOver.ctx, func() { cancel(ErrShutdown) })()
		r = r.WithContext(ctx)
	}
	t.next.ServeHTTP(w, r)
}

// asksForEvents recognises the request of a browser's EventSource.
func asksForEvents(r *http.Request) bool {
	accept := r.Header["Accept"]
	return r.Method == http.MethodGet && len(accept) == 1 && strings.EqualFold(accept[0], "text/event-stream")
}

// tellAtShutdown arranges for a flushed response to be interrupted.
func tellAtShutdown(ctx context.Context, header http.Header, interrupt func(error)) (stop func() bool) {
	c := connectionOf(ctx)
	if c == nil {
		return func() bool { return false }
	}
	when := c.traffic.halfway
	if strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream") {
		when = c.traffic.draining
	}
	return context.AfterFunc(when.ctx, func() { interrupt(ErrShutdown) })
}

func (t *traffic) addConn(ctx context.Context, conn net.Conn) context.Context {
	c := &connection{traffic: t, conn: conn, since: time.Now()}
	ctx, c.cancel = context.WithCancelCause(context.WithValue(ctx, connectionKey{}, c))
	t.conns.Store(keyOf(conn), c)
	return ctx
}

func (t *traffic) setConnState(conn net.Conn, state http.ConnState) {
	key := keyOf(conn)
	v, _ := t.conns.Load(key)
	c, ok := v.(*connection)
	if !ok {
		// Only an HTTP/2 server inside the handler reports on a hijacked connection.
		t.h2c.note(state)
		return
	}
	c.setState(state)
	switch state {
	case http.StateClosed:
		t.conns.Delete(key)
		c.cancel(nil)
	case http.StateHijacked:
		t.mu.Lock()
		defer t.mu.Unlock()
		if len(t.hijacked) >= t.pruneAt {
			t.pruneHijacked()
		}
		t.hijacked[c] = struct{}{}
		t.conns.Delete(key)
		if c.h2c.Load() {
			t.h2c.note(state)
		} else if t.draining.fired() {
			c.cancel(ErrShutdown)
		}
	default:
	}
}

// served lists the open connections that have not been hijacked.
func (t *traffic) served() (conns []*connection) {
	for _, v := range t.conns.Range {
		conns = append(conns, v.(*connection)) //nolint:forcetypeassert // Only addConn stores.
	}
	return conns
}

// pruneHijacked forgets the hijacked connections that have ended. The server never
// reports that, so each is asked whenever their number has doubled. t.mu is held.
func (t *traffic) pruneHijacked() {
	for c := range t.hijacked {
		if c.handlers.Load() == 0 && !isOpen(c.conn) {
			c.cancel(nil)
			delete(t.hijacked, c)
		}
	}
	t.pruneAt = 2*len(t.hijacked) + 16
}

// openHijacked lists the hijacked connections that have not ended.
func (t *traffic) openHijacked() (conns []*connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pruneHijacked()
	for c := range t.hijacked {
		conns = append(conns, c)
	}
	return conns
}
