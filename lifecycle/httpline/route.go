package httpline

import (
	"context"
	"net/http"
	"strings"
)

// SetRoute names the request's route in spans and series, for routers other
// than http.ServeMux. Give it the template, such as "/products/:id", never the
// path. It may be called until the handler returns; the last call wins, and ""
// or a context without a request changes nothing.
func SetRoute(ctx context.Context, route string) {
	for x := exchangeOf(ctx); x != nil && route != ""; x = x.sameRequestOutside() {
		x.mu.Lock()
		x.route = route
		x.mu.Unlock()
	}
}

func (x *exchange) sameRequestOutside() *exchange {
	if x.outer != nil && x.outer.info.RequestURI == x.info.RequestURI {
		return x.outer
	}
	return nil
}

// suggestRoute gives way to a route that is known already.
func (x *exchange) suggestRoute(route string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.route == "" {
		x.route = route
	}
}

func (x *exchange) finalRoute() string {
	x.mu.Lock()
	route := x.route
	x.mu.Unlock()
	if route != "" {
		return route
	}
	if x.handled {
		return routeOf(x.original.Method, x.original.Pattern)
	}
	// The router never saw the request, yet its failure belongs to a route.
	if mux, ok := x.wrapper.next.(*http.ServeMux); ok {
		_, pattern := mux.Handler(x.original)
		return routeOf(x.original.Method, pattern)
	}
	if route = x.run.ActionRoute(); route != "" {
		return route
	}
	return routeOf(x.original.Method, x.original.Pattern)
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
