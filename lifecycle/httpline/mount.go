package httpline

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
)

// Routes marks a mux, so that its patterns become the request's route even
// under http.StripPrefix, or behind middleware that copies the request. They are
// joined to the patterns of the mounts around it: "/users/{id}" under "/v1/" is
// "/v1/users/{id}". Outside [Wrap] it does nothing. It panics if mux is nil.
//
// A stripped prefix that is in no mount's pattern goes into the route as it is. From
// the fifth different one on, each of its segments is "{prefix}".
func Routes(mux http.Handler) http.Handler {
	if mux == nil {
		panic("stageline: httpline.Routes needs a mux, and got nil")
	}
	return &marked{mux: mux}
}

// maxLiteralPrefixes is how many different prefixes of one mux are taken for constants.
const maxLiteralPrefixes = 4

// marked is a mux that reports its patterns.
type marked struct {
	mux http.Handler

	mu       sync.Mutex
	literals []string
}

func (m *marked) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for x := exchangeOf(r.Context()); x != nil && x.target.uri == r.RequestURI; x = x.sameRequest {
		if entered := x.enter(m, r); entered != nil {
			defer x.leave(entered, r)
		}
	}
	m.mux.ServeHTTP(w, r)
}

// mount is a request's passage through a marked mux. Its exchange's mutex guards it.
type mount struct {
	outer  *mount
	mux    *http.ServeMux // nil for another kind of router
	prefix string         // the template of what was stripped from the path
	// These are the request's as it came in. path is escaped.
	method, host, path, inherited string

	returned bool
	matched  string // the mux's pattern, once it has returned
}

// enter returns nil if the mux has nothing to say about the request's route.
func (x *exchange) enter(m *marked, r *http.Request) *mount {
	in := &mount{method: r.Method, host: r.Host, path: r.URL.EscapedPath(), inherited: r.Pattern}
	in.mux, _ = m.mux.(*http.ServeMux)
	x.mu.Lock()
	defer x.mu.Unlock()
	for in.outer = x.mount; in.outer != nil && in.outer.returned; in.outer = in.outer.outer {
		if in.outer.matched != "" {
			return nil // the request has been routed, and this is one that its handler made
		}
	}

	var prefix, path string
	around := routeOf(r.Method, r.Pattern)
	if in.outer != nil {
		prefix, path = in.outer.prefix, in.outer.path
	} else if prefix, path = x.outerPrefix(), x.target.escapedPath(); prefix != "" && r.Pattern == x.target.pattern {
		around = "" // that pattern is in the prefix already
	}
	stripped, ok := strings.CutSuffix(path, in.path)
	switch {
	case ok:
		prefix += m.template(stripped, path, around)
	case around != "" && !strings.HasSuffix(around, "/") && !strings.HasSuffix(around, "...}"):
		return nil // the request has reached its handler, and this is one that the handler made
	}
	in.prefix, x.mount = prefix, in
	return in
}

func (x *exchange) leave(m *mount, r *http.Request) {
	x.mu.Lock()
	defer x.mu.Unlock()
	// Only a ServeMux is known to replace the pattern that the request came with.
	if m.returned = true; m.mux != nil || r.Pattern != m.inherited {
		m.matched = routeOf(m.method, r.Pattern)
	}
}

// route returns the route of the innermost mount that has matched, or "".
func (m *mount) route() string {
	for ; m != nil; m = m.outer {
		route := m.matched
		if !m.returned && m.mux != nil {
			// The mux still runs on another goroutine, as under http.TimeoutHandler.
			path, _ := url.PathUnescape(m.path)
			_, pattern := m.mux.Handler(&http.Request{Method: m.method, Host: m.host, URL: &url.URL{Path: path, RawPath: m.path}})
			route = routeOf(m.method, pattern)
		}
		if route != "" {
			return m.prefix + route
		}
	}
	return ""
}

func (t *target) escapedPath() string {
	return (&url.URL{Path: t.path, RawPath: t.rawPath}).EscapedPath()
}

// outerPrefix is the template of what a mount outside Wrap has stripped from the
// path, if the mount's pattern explains all of it.
func (x *exchange) outerPrefix() string {
	if x.target.pattern == "" {
		return ""
	}
	path, _, _ := strings.Cut(x.target.uri, "?")
	stripped, ok := strings.CutSuffix(path, x.target.escapedPath())
	if !ok || !strings.HasPrefix(stripped, "/") {
		return ""
	}
	prefix, literal := explain(stripped, path, routeOf(x.request.Method, x.target.pattern), false)
	if literal != "" {
		return ""
	}
	return prefix
}

// template returns the route's form of stripped, which is how path begins.
func (m *marked) template(stripped, path, pattern string) string {
	if stripped == "" {
		return ""
	}
	prefix, literal := explain(stripped, path, pattern, false)
	if literal != "" && !m.admit(literal) {
		prefix, _ = explain(stripped, path, pattern, true)
	}
	return prefix
}

func (m *marked) admit(literal string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if slices.Contains(m.literals, literal) {
		return true
	}
	if len(m.literals) == maxLiteralPrefixes {
		return false
	}
	m.literals = append(m.literals, literal)
	return true
}

// explain replaces each segment of stripped with that of pattern, which has matched
// path or an end of it. It also returns the segments that pattern does not cover,
// and with hide it replaces those too.
func explain(stripped, path, pattern string, hide bool) (template, literal string) {
	have, known := segments(path), segments(pattern)
	if last := len(known) - 1; last >= 0 && (known[last] == "{$}" || strings.HasSuffix(known[last], "...}")) {
		known = known[:last]
	}
	from := 0
	for from < len(have) && !matches(known, have[from:]) {
		from++
	}
	var out, rest strings.Builder
	for i, segment := range segments(stripped) {
		if k := i - from; k >= 0 && k < len(known) {
			segment = known[k]
		} else if rest.WriteString("/" + segment); hide {
			segment = "{prefix}"
		}
		out.WriteString("/" + segment)
	}
	return out.String(), rest.String()
}

func segments(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

func matches(pattern, path []string) bool {
	return len(pattern) <= len(path) && slices.EqualFunc(pattern, path[:len(pattern)], func(want, got string) bool {
		return want == got || strings.HasPrefix(want, "{")
	})
}
