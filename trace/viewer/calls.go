package viewer

import (
	"cmp"
	"slices"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

const (
	maxCallGroups = 50
	maxCallTimes  = 200 // of single calls, for drawing
	maxSummary    = 256
)

// callGroup is the spans of other libraries that have one summary and lie in the
// same place: in one command, in steps of one name, and in spans of one group.
type callGroup struct {
	id, parent int // parent is the id of the group around this one, or -1
	command    int
	// step indexes the record's steps. It is -1 unless one step has all the spans.
	step     int
	stepName string
	// first indexes the record's spans. The summary is copied from there once the
	// group is known to stay.
	first           int
	summary         textRange
	client          bool
	count, failures int
	outcome         lifecycle.Outcome
	covered
}

type period struct{ begin, end time.Duration }

type callTime struct {
	group int
	period
}

// covered measures periods that are given in the order of their beginning. Time
// in which they overlap counts once.
type covered struct {
	period
	length time.Duration
	begun  bool
}

func (c *covered) cover(begin, end time.Duration) {
	if !c.begun {
		c.period, c.begun = period{begin, begin}, true
	}
	c.length += max(end-max(begin, c.end), 0)
	c.end = max(c.end, end)
}

func (r *run) fillCalls(rec *lifecycle.Record) {
	if r.droppedCalls = rec.DroppedSpans; len(rec.Spans) == 0 {
		return
	}
	groupOf := make([]int, 0, 64) // for each span so far
	for i := range rec.Spans {
		s, parent := &rec.Spans[i], -1
		if s.Parent >= 0 && s.Parent < i {
			parent = groupOf[s.Parent]
		}
		g := r.groupFor(rec, i, parent)
		groupOf = append(groupOf, g.id)
		g.add(s)
		if len(r.callTimes) < maxCallTimes {
			r.callTimes = append(r.callTimes, callTime{g.id, period{s.Begin, s.End}})
		}
	}
	if len(r.calls) > maxCallGroups {
		r.dropShortestCalls()
	}
	for i := range r.calls {
		r.calls[i].summary = r.keep(rec.Spans[r.calls[i].first].Summary, maxSummary)
	}
}

func (r *run) groupFor(rec *lifecycle.Record, span, parent int) *callGroup {
	s, stepName := &rec.Spans[span], ""
	if s.Step >= 0 && s.Step < len(rec.Steps) {
		stepName = rec.Steps[s.Step].Name
	}
	command := r.commandAt(s.Stage, s.Command)
	for i := len(r.calls) - 1; i > parent; i-- {
		g := &r.calls[i]
		if g.parent == parent && g.command == command && rec.Spans[g.first].Summary == s.Summary && g.stepName == stepName {
			return g
		}
	}
	r.calls = append(r.calls, callGroup{
		id: len(r.calls), parent: parent, command: command, step: s.Step, stepName: stepName,
		first: span, client: s.Client, outcome: s.Outcome,
	})
	return &r.calls[len(r.calls)-1]
}

func (g *callGroup) add(s *lifecycle.SpanRecord) {
	g.count++
	g.cover(s.Begin, s.End)
	if s.Step != g.step {
		g.step = -1
	}
	if s.Outcome.Failed() {
		g.failures, g.outcome = g.failures+1, s.Outcome
	}
}

// dropShortestCalls keeps the groups that failed and then the longest, since the
// call that explains a run may be its last.
func (r *run) dropShortestCalls() {
	slices.SortStableFunc(r.calls, func(a, b callGroup) int {
		return cmp.Or(cmp.Compare(min(b.failures, 1), min(a.failures, 1)), cmp.Compare(b.length, a.length))
	})
	for _, g := range r.calls[maxCallGroups:] {
		r.droppedCalls += g.count
	}
	r.calls = slices.Clone(r.calls[:maxCallGroups]) // so that the slot does not stay this large
	slices.SortFunc(r.calls, func(a, b callGroup) int { return cmp.Compare(a.id, b.id) })
}

// callsOf lists a command's calls, each before those inside it. One whose parent
// was not stored hangs under the command.
func (r *run) callsOf(command int) []callRun {
	children, stored := map[int][]*callGroup{}, map[int]bool{}
	for i := range r.calls {
		if g := &r.calls[i]; g.command == command {
			parent := g.parent
			if !stored[parent] {
				parent = -1
			}
			children[parent], stored[g.id] = append(children[parent], g), true
		}
	}
	calls := []callRun{}
	var walk func(parent, depth int)
	walk = func(parent, depth int) {
		for _, g := range children[parent] {
			calls = append(calls, callRun{
				Summary: r.textOf(g.summary), Client: g.client, Step: g.stepName, Depth: depth, Count: g.count, Failures: g.failures,
				interval: interval{millis(g.begin), millis(g.end), millis(g.length), g.outcome.String()},
				step:     g.step, times: r.timesOf(g),
			})
			walk(g.id, depth+1)
		}
	}
	walk(-1, 0)
	return calls
}

// timesOf returns when each call of a group ran, or nil unless all are known.
func (r *run) timesOf(g *callGroup) (times []period) {
	for _, t := range r.callTimes {
		if t.group == g.id {
			times = append(times, t.period)
		}
	}
	if len(times) < g.count {
		return nil
	}
	return times
}
