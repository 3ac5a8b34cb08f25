package viewer

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
)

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
	slices.SortFunc(list.Runs, latestFirst)
	list.Total = g.written.Load()
	return list
}

func latestFirst(a, b runSummary) int { return cmp.Compare(b.ID, a.ID) }

// shardedRing is a ring for each shard, for what every run writes. One processor
// may serve all runs, so each ring has the whole room, and readers see only as many
// of the latest runs as one ring holds.
type shardedRing []paddedRing

type paddedRing struct {
	ring
	_ [cacheLine]byte
}

func newShardedRing(room int) shardedRing {
	rings := make(shardedRing, shardCount)
	for i := range rings {
		rings[i].slots = make([]slot, room)
	}
	return rings
}

// oldestShown returns the least id among the latest runs.
func (rings shardedRing) oldestShown() uint64 {
	var ids []uint64
	for i := range rings {
		rings[i].each(func(r *run) { ids = append(ids, r.id) })
	}
	hidden := len(ids) - len(rings[0].slots)
	if hidden <= 0 {
		return 0
	}
	slices.Sort(ids)
	return ids[hidden]
}

func (rings shardedRing) find(match func(*run) bool) []*run {
	oldest := rings.oldestShown()
	return rings.findAll(func(r *run) bool { return r.id >= oldest && match(r) })
}

// findAll also finds the runs that are no longer among the latest.
func (rings shardedRing) findAll(match func(*run) bool) (runs []*run) {
	for i := range rings {
		runs = append(runs, rings[i].find(match)...)
	}
	return runs
}

func (rings shardedRing) list() runList {
	list, oldest := runList{Runs: []runSummary{}}, rings.oldestShown()
	for i := range rings {
		rings[i].each(func(r *run) {
			if r.id >= oldest {
				list.Runs = append(list.Runs, r.summary())
			}
		})
		list.Total += rings[i].written.Load()
	}
	slices.SortFunc(list.Runs, latestFirst)
	list.Runs = list.Runs[:min(len(list.Runs), len(rings[0].slots))] // more may have ended meanwhile
	return list
}
