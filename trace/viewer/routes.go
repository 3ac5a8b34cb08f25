package viewer

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

const maxRoutes = 500

type routeKey struct{ method, route string }

func routeOf(rec *lifecycle.Record) routeKey {
	if rec.HTTP != nil {
		return routeKey{rec.HTTP.Method, rec.Route}
	}
	return routeKey{route: rec.Route}
}

// routeSet bounds the routes that have totals of their own.
type routeSet struct {
	mu    sync.RWMutex
	known map[routeKey]routeKey
}

// admit returns a copy of key that is safe to keep, or the key that all routes
// past the limit share.
func (s *routeSet) admit(key routeKey) routeKey {
	s.mu.RLock()
	kept, ok := s.known[key]
	full := len(s.known) >= maxRoutes
	s.mu.RUnlock()
	if ok {
		return kept
	}
	if !full {
		s.mu.Lock()
		defer s.mu.Unlock()
		if kept, ok = s.known[key]; ok {
			return kept
		}
		if s.known == nil {
			s.known = map[routeKey]routeKey{}
		}
		if len(s.known) < maxRoutes {
			kept = routeKey{strings.Clone(key.method), strings.Clone(key.route)}
			s.known[kept] = kept
			return kept
		}
	}
	return routeKey{route: names.Overflow}
}

func viewRoute(line lifecycle.Line, key routeKey, t *totals) routeView {
	return routeView{
		routeName: routeName{line, key.method, key.route}, latency: t.summary(),
		OverBudget: t.overBudget, Failures: t.failures + t.serverFaults, Total: millis(t.spent),
	}
}

func rankRoutes(routes []routeView) {
	var total float64
	for i := range routes {
		total += float64(routes[i].Total)
	}
	for i := range routes {
		routes[i].Share = float64(routes[i].Total) / max(total, 1)
	}
	slices.SortFunc(routes, func(a, b routeView) int {
		return cmp.Or(cmp.Compare(b.Total, a.Total), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Route, b.Route), cmp.Compare(a.Method, b.Method))
	})
}
