package metrics

import (
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/internal/fault"
	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

// routeTable keeps the series that a line's requests have used, so that a request
// finds its own with one look-up and no lock. The map is replaced, never changed.
type routeTable struct {
	byRoute atomic.Pointer[map[string][]*requestSeries]
	mu      sync.Mutex // held to replace the map
}

// requestKind is all that chooses a request's series, besides its route.
type requestKind struct {
	protocol protocol
	status   int
	// name is the HTTP method, or the gRPC status code.
	name            string
	scheme, version string // set only for the standard histogram
	errorType       string // empty unless the server was at fault
}

type protocol uint8

const (
	protocolOther protocol = iota
	protocolHTTP
	protocolGRPC
)

// requestSeries has nil in place of a series that does not apply.
type requestSeries struct {
	kind               requestKind
	duration, standard *histogram
	requests           prometheus.Counter
}

func (t *routeTable) find(route string, kind *requestKind) *requestSeries {
	if byRoute := t.byRoute.Load(); byRoute != nil {
		for _, s := range (*byRoute)[route] {
			if s.kind == *kind {
				return s
			}
		}
	}
	return nil
}

func (t *routeTable) add(route string, s *requestSeries) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.find(route, &s.kind) != nil {
		return
	}
	next := map[string][]*requestSeries{}
	if old := t.byRoute.Load(); old != nil {
		next = maps.Clone(*old)
	}
	next[route] = append(slices.Clip(next[route]), s)
	t.byRoute.Store(&next)
}

func (l *lineSeries) observeRequest(rec *lifecycle.Record, exemplar exemplar) {
	kind := l.kindOf(rec)
	s := l.routes.find(rec.Route, &kind)
	if s == nil {
		s = l.bindRequest(rec.Route, kind)
		l.routes.add(rec.Route, s)
	}
	s.requests.Inc()
	if s.duration != nil {
		s.duration.observe(rec.Duration, exemplar)
	}
	if s.standard != nil {
		s.standard.observe(rec.End-rec.Begin, exemplar)
	}
	if rec.ServerFault {
		command := failedCommand(rec)
		l.faults.WithLabelValues(l.name, rec.Route, kind.errorType, command.Module, command.Name).Inc()
	}

	var overrun time.Duration
	for i := range rec.Stages {
		// No caller waits for clear.
		if stage := &rec.Stages[i]; stage.OverBudget() && stage.Stage != lifecycle.StageClear {
			overrun += stage.Duration - stage.Budget
		}
	}
	if overrun > 0 {
		l.slowRequests.WithLabelValues(l.name, rec.Route).Inc()
		l.slowSeconds.WithLabelValues(l.name, rec.Route).Add(overrun.Seconds())
	}
}

func (l *lineSeries) kindOf(rec *lifecycle.Record) (kind requestKind) {
	switch h := rec.HTTP; {
	case h != nil:
		kind.protocol, kind.name, kind.status = protocolHTTP, h.Method, h.Status
		if l.standard != nil {
			kind.scheme, kind.version = h.Scheme, protocolVersion(h.Proto)
		}
	case rec.RPC != nil:
		kind.protocol, kind.name = protocolGRPC, rec.RPC.Code
	}
	if rec.ServerFault {
		kind.errorType = labelValue(fault.Type(rec))
	}
	return kind
}

// failedCommand returns the command that failed the run. It is zero if none did,
// or the handler.
func failedCommand(rec *lifecycle.Record) lifecycle.CommandPlan {
	for i := range rec.Stages {
		for _, c := range rec.Stages[i].Commands {
			if c.Outcome.Failed() && !c.Plan.Optional && !c.Plan.Handler {
				return *c.Plan
			}
		}
	}
	return lifecycle.CommandPlan{}
}

func (l *lineSeries) bindRequest(route string, kind requestKind) *requestSeries {
	s := &requestSeries{kind: kind, requests: l.requests.WithLabelValues(l.name, route)}
	switch name := labelValue(kind.name); kind.protocol {
	case protocolHTTP:
		status := strconv.Itoa(kind.status)
		s.duration = l.request.with(name, route, status)
		if l.standard != nil {
			s.standard = l.standard.with(name, route, status, labelValue(kind.scheme), kind.version, kind.errorType)
		}
	case protocolGRPC:
		s.duration = l.call.with(route, name)
	}
	return s
}

// labelValue makes valid what a user's own transport may have put in a record.
func labelValue(value string) string { return names.Clip(value, names.MaxLen) }
