package viewer

import (
	"cmp"
	"slices"
	"sync"

	"github.com/stageline/stageline/lifecycle"
)

const maxCauses = 100

// ranking adds up what each cause has cost each route. Only slow runs take its lock.
type ranking struct {
	mu        sync.Mutex
	entries   map[faultKey]*rankEntry
	forgotten int
}

type rankEntry struct {
	runs   int64
	total  millis
	latest run
}

// add leaves out init, close and clear, for which no client waits.
func (g *ranking) add(r *run) {
	b := r.blameOn(r.slow.command, reasonBudget)
	if once(r.line.name) || b.Stage == lifecycle.StageClear {
		return
	}
	key, cost := b.key(routeName{r.line.name, r.method, r.route}), b.Duration
	if b.Cause.Known() {
		cost = b.Cause.Duration
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	e := g.entries[key]
	if e == nil {
		if g.entries == nil {
			g.entries = map[faultKey]*rankEntry{}
		}
		if len(g.entries) == maxCauses {
			g.forgetOldest()
		}
		e = new(rankEntry)
		g.entries[key] = e
	}
	e.runs++
	e.total += cost
	r.copyTo(&e.latest)
}

func (g *ranking) forgetOldest() {
	var oldest faultKey
	var id uint64
	for key, e := range g.entries {
		if id == 0 || e.latest.id < id {
			oldest, id = key, e.latest.id
		}
	}
	delete(g.entries, oldest)
	g.forgotten++
}

func (g *ranking) find(match func(*run) bool) (runs []*run) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, e := range g.entries {
		if match(&e.latest) {
			runs = append(runs, e.latest.clone())
		}
	}
	return runs
}

// list returns the causes with the dearest first, and the latest run of each.
func (g *ranking) list() (costs []causeCost, latest []runSummary, forgotten int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	costs = []causeCost{}
	var total float64
	for key, e := range g.entries {
		s := e.latest.summary()
		latest, total = append(latest, s), total+float64(e.total)
		costs = append(costs, causeCost{routeName: key.routeName, blame: *s.slowBlame, Runs: e.runs, Total: e.total, RunID: s.ID, Last: s.ended})
	}
	for i := range costs {
		costs[i].Share = float64(costs[i].Total) / max(total, 1)
	}
	slices.SortFunc(costs, func(a, b causeCost) int { return cmp.Or(cmp.Compare(b.Total, a.Total), cmp.Compare(b.RunID, a.RunID)) })
	return costs, latest, g.forgotten
}
