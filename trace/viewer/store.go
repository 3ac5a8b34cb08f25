package viewer

import (
	"cmp"
	"slices"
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
	recent shardedRing
	// clearing has runs as they stood before clear, for a look-up that comes
	// between the response and the end of the run.
	clearing           shardedRing
	slow, failed, once ring
	// causes has the latest run of each cause, so that one fault hides no other.
	causes ranking
	// Every run writes lastID, so it has a cache line to itself.
	_      [cacheLine]byte
	lastID atomic.Uint64
	_      [cacheLine]byte
}

func (s *store) init() {
	s.recent, s.clearing = newShardedRing(recentRoom), newShardedRing(notableRoom)
	s.slow.slots = make([]slot, notableRoom)
	s.failed.slots = make([]slot, notableRoom)
	s.once.slots = make([]slot, onceRoom)
}

func (s *store) add(line *boundLine, rec *lifecycle.Record) {
	if once(rec.Line) && len(line.commands) == 0 && rec.Cleanup.Outcome == lifecycle.OutcomeSkipped {
		return // nothing to look at
	}
	id, first := s.lastID.Add(1), &s.recent[currentShard()].ring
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

func (s *store) addClearing(line *boundLine, rec *lifecycle.Record, shard shardChoice) {
	if rec.Trace.ID != (lifecycle.TraceID{}) && clearOf(rec) != nil {
		s.clearing[shard].write(func(r *run) { r.fill(0, line, rec) })
	}
}

// find returns copies of the ended runs that match, in the order of their start.
func (s *store) find(match func(*run) bool) []*run {
	runs := slices.Concat(s.recent.find(match), s.slow.find(match), s.failed.find(match), s.once.find(match), s.causes.find(match))
	slices.SortFunc(runs, func(a, b *run) int { return cmp.Or(a.start.Compare(b.start), cmp.Compare(a.id, b.id)) })
	return slices.CompactFunc(runs, func(a, b *run) bool { return a.id == b.id })
}
