package httpline

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"reflect"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

// connection is one that Serve has accepted.
type connection struct {
	traffic *traffic
	conn    net.Conn
	// cancel ends the context of every request on the connection.
	cancel   context.CancelCauseFunc
	handlers atomic.Int32
	// h2c is set during a request that asks to switch to unencrypted HTTP/2.
	h2c atomic.Bool

	mu    sync.Mutex
	state http.ConnState
	since time.Time
}

type connectionKey struct{}

// connectionOf returns nil for a request that did not come through Serve.
func connectionOf(ctx context.Context) *connection {
	c, _ := ctx.Value(connectionKey{}).(*connection)
	return c
}

func (c *connection) setState(state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state, c.since = state, time.Now()
}

// lastState returns the state, and for how long the connection has had it.
func (c *connection) lastState() (http.ConnState, time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state, time.Since(c.since)
}

// close goes beneath TLS, whose Close can block while it sends an alert.
func (c *connection) close() {
	conn := c.conn
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	_ = conn.Close() // it may be closed already
}

// keyOf returns a map key for conn. A connection such as a struct with a slice in
// it would panic as a key, and putting it behind a pointer would hide its type from
// the program's hooks and from Hijack. The server passes copies of one interface
// value to all its hooks, so the address of that value's data serves instead.
func keyOf(conn net.Conn) any {
	if reflect.ValueOf(conn).Comparable() {
		return conn
	}
	type iface struct{ _, data unsafe.Pointer }
	return (*iface)(unsafe.Pointer(&conn)).data //nolint:gosec // The pointer is only compared.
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
