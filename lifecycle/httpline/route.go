package httpline

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
)

// SetRoute names the request's route in spans and series, for routers other
// than http.ServeMux. Give it the template, such as "/products/:id", never the
// path. It may be called until the handler returns; the last call wins, and ""
// or a context without a request changes nothing.
func SetRoute(ctx context.Context, route string) {
	for x := exchangeOf(ctx); x != nil && route != ""; x = x.sameRequest {
		x.mu.Lock()
		x.route = route
		x.mu.Unlock()
	}
}

// findSameRequest returns the exchange around x, unless x is a request that a
// handler has made. Such a one has another URI, or comes back to a wrapper that it
// has been through.
func (x *exchange) findSameRequest() *exchange {
	if x.outer == nil || x.outer.target.uri != x.target.uri {
		return nil
	}
	for around := x.outer; around != nil; around = around.sameRequest {
		if around.wrapper == x.wrapper {
			return nil
		}
	}
	return x.outer
}

func (x *exchange) finalRoute() string {
	x.mu.Lock()
	route := x.route
	if route == "" && x.mount != nil {
		route = x.mount.route()
	}
	x.mu.Unlock()
	if route != "" {
		return route
	}

	r := x.original
	pattern := r.Pattern
	next := x.wrapper.next
	if m, ok := next.(*marked); ok {
		next = m.mux
	}
	mux, isMux := next.(*http.ServeMux)
	switch {
	case x.handled:
	case isMux: // it never saw the request, yet the failure belongs to a route
		_, pattern = mux.Handler(r)
	default:
		if route = x.call.Record().Route; route != "" {
			return route
		}
	}
	route = routeOf(r.Method, pattern)
	if route != "" && (isMux || pattern != x.target.pattern) {
		return x.outerPrefix() + route
	}
	return route
}

// routeOf is the path of the pattern that a ServeMux matched.
func routeOf(method, pattern string) string {
	i := strings.IndexByte(pattern, '/')
	// When it redirects a CONNECT, ServeMux gives the client's path as the pattern.
	if i < 0 || method == http.MethodConnect && i == 0 {
		return ""
	}
	return pattern[i:]
}

// routeCheckRequests is how many requests it takes to conclude that routes are hidden.
const routeCheckRequests = 20

// routeCheck warns once if requests for different paths all have the route "/" or none.
type routeCheck struct {
	settled atomic.Bool

	mu        sync.Mutex
	requests  int
	firstPath string
	varied    bool
}

func (c *routeCheck) observe(route, path string) {
	if c.settled.Load() {
		return
	}
	if route != "" && route != "/" {
		c.settled.Store(true)
		return
	}
	c.mu.Lock()
	if c.requests++; c.requests == 1 {
		c.firstPath = path
	}
	c.varied = c.varied || path != c.firstPath
	warn := c.varied && c.requests >= routeCheckRequests && !c.settled.Swap(true)
	c.mu.Unlock()
	if warn {
		slog.Warn(`stageline: every request so far has the route "/" or none, so slow routes cannot be told apart; ` +
			"put httpline.Routes around each ServeMux that lies behind middleware or StripPrefix, or call httpline.SetRoute from another router")
	}
}
