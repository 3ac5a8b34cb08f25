package viewer

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stageline/stageline/lifecycle"
)

const (
	recentRoom  = 256
	notableRoom = 64
	onceRoom    = 8
)

// store remembers runs. Each kind has a ring of its own, so that a flood of one
// kind pushes out no other.
type store struct {
	lastID                     atomic.Uint64
	recent, slow, failed, once ring
	// clearing has runs as they stood before clear, for a look-up that comes
	// between the response and the end of the run.
	clearing ring
	// causes has the latest run of each cause, so that one fault hides no other.
	causes ranking
}

func (s *store) init() {
	s.recent.slots = make([]slot, recentRoom)
	s.slow.slots = make([]slot, notableRoom)
	s.failed.slots = make([]slot, notableRoom)
	s.clearing.slots = make([]slot, notableRoom)
	s.once.slots = make([]slot, onceRoom)
}

func (s *store) add(line *boundLine, rec *lifecycle.Record) {
	if once(rec.Line) && len(line.commands) == 0 && rec.Cleanup.Outcome == lifecycle.OutcomeSkipped {
		return // nothing to look at
	}
	id, first := s.lastID.Add(1), &s.recent
	if once(rec.Line) {
		first = &s.once
	}
	first.write(func(r *run) {
		r.fill(id, line, rec)
		switch {
		case r.serverFault || rec.Failed():
			s.failed.write(r.copyTo)
		case r.slow != nil:
			s.slow.write(r.copyTo)
		}
		if r.slow != nil {
			s.causes.add(r)
		}
	})
}

func (s *store) addClearing(line *boundLine, rec *lifecycle.Record) {
	if rec.Trace.ID != (lifecycle.TraceID{}) && clearOf(rec) != nil {
		s.clearing.write(func(r *run) { r.fill(0, line, rec) })
	}
}

// find returns copies of the ended runs that match, in the order of their start.
func (s *store) find(match func(*run) bool) []*run {
	runs := slices.Concat(s.recent.find(match), s.slow.find(match), s.failed.find(match), s.once.find(match), s.causes.find(match))
	slices.SortFunc(runs, func(a, b *run) int { return cmp.Or(a.start.Compare(b.start), cmp.Compare(a.id, b.id)) })
	return slices.CompactFunc(runs, func(a, b *run) bool { return a.id == b.id })
}

// ring overwrites its oldest run. Each slot has its own lock, so writers meet
// only when they are a whole lap apart, and a reader holds up one at most.
type ring struct {
	written atomic.Uint64
	slots   []slot
}

type slot struct {
	mu   sync.Mutex
	full bool
	run  run
}

func (g *ring) write(fill func(*run)) {
	s := &g.slots[(g.written.Add(1)-1)%uint64(len(g.slots))]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.full = false // stands if fill panics
	fill(&s.run)
	s.full = true
}

// each calls fn under the run's lock, so fn must copy what it keeps.
func (g *ring) each(fn func(*run)) {
	for i := range g.slots {
		s := &g.slots[i]
		func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.full {
				fn(&s.run)
			}
		}()
	}
}

func (g *ring) find(match func(*run) bool) (runs []*run) {
	g.each(func(r *run) {
		if match(r) {
			runs = append(runs, r.clone())
		}
	})
	return runs
}

// list describes the ring's runs, the one that ended last first.
func (g *ring) list() runList {
	list := runList{Runs: []runSummary{}}
	g.each(func(r *run) { list.Runs = append(list.Runs, r.summary()) })
	slices.SortFunc(list.Runs, func(a, b runSummary) int { return cmp.Compare(b.ID, a.ID) })
	list.Total = g.written.Load()
	return list
}
