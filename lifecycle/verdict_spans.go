package lifecycle

import (
	"cmp"
	"slices"
	"time"

	"github.com/stageline/stageline/internal/evidence"
)

// This file finds causes among the parts of a command that were timed: other
// libraries' spans, and steps.

// minRepeats is the fewest calls of one summary that count as a loop.
const minRepeats = 5

// period is a stretch of a run's time.
type period struct{ begin, end time.Duration }

// group is the calls that have one summary, or the steps that have one name.
type group struct {
	name    string
	periods []period
	spans   []int         // of calls: their places in the record
	own     time.Duration // of steps
}

// groups keeps its members in the order in which they first appeared.
type groups struct {
	list   []*group
	byName map[string]*group
}

func (gs *groups) add(name string, t Timing) *group {
	g := gs.byName[name]
	if g == nil {
		if gs.byName == nil {
			gs.byName = map[string]*group{}
		}
		g = &group{name: name}
		gs.list, gs.byName[name] = append(gs.list, g), g
	}
	g.periods = append(g.periods, period{t.Begin, t.End})
	return g
}

// callCause returns the call or the repeated call that holds half of the command's
// time, or nil.
func (inv *invocation) callCause(samples *evidence.Log) *Cause {
	spans := inv.at.call.rec.Spans
	var calls groups
	var awaited []int
	for i := range spans {
		s := &spans[i]
		stillOpen := s.Outcome == OutcomeCanceled && s.End >= inv.record.End
		if s.Client && inv.awaited(s.Stage, s.Command, s.Timing) && !stillOpen && !insideItsLike(spans, s) {
			g := calls.add(s.Summary, s.Timing)
			g.spans, awaited = append(g.spans, i), append(awaited, i)
		}
	}
	newest := newestCall(spans, awaited, inv.at.call.rec.DroppedSpans > 0)
	var best *Cause
	consider := func(kind CauseKind, name string, periods []period, places []int) {
		took := inv.timeIn(periods)
		if 2*took < inv.record.Duration || best != nil && took <= best.Duration {
			return
		}
		isNewest := func(at time.Duration) bool { return isOrIsInside(spans, newest(at), places) }
		if found, waited := samples.Call(evidence.Calls{Summary: name, Open: during(periods), Newest: isNewest}); waited {
			best = causeOf(found)
			best.Kind, best.Name, best.Duration, best.Count = kind, name, took, len(periods)
		}
	}
	for _, g := range calls.list {
		for i := range g.periods {
			consider(CauseCall, g.name, g.periods[i:i+1], g.spans[i:i+1])
		}
	}
	if best != nil {
		return best
	}
	for _, g := range calls.list {
		if len(g.periods) >= minRepeats {
			consider(CauseRepeatedCall, g.name, g.periods, g.spans)
		}
	}
	if inv.at.call.rec.DroppedSpans == 0 {
		return best
	}
	if loop := inv.loopPastLimit(calls.list, samples); loop != nil && (best == nil || best.Name == loop.Name) {
		best = loop
	}
	if best != nil {
		best.moreCalls = true
	}
	return best
}

// loopPastLimit finds a repeated call that went on after the record was full. The
// recorded calls say what was called, and the stacks that the same path through the
// code held the command's time.
func (inv *invocation) loopPastLimit(calls []*group, samples *evidence.Log) *Cause {
	whole := samples.Verdict(inv.record.Duration)
	if whole.Frame.Function == "" || whole.Kind == evidence.Pool {
		return nil
	}
	for _, g := range calls {
		loop := period{g.periods[0].begin, g.periods[len(g.periods)-1].end}
		if len(g.periods) < minRepeats || 2*covered(g.periods, loop) < loop.end-loop.begin {
			continue
		}
		recorded := evidence.Calls{Summary: g.name, Open: during(g.periods), Newest: during(g.periods)}
		if found, _ := samples.Call(recorded); slices.Equal(found.Callers(), whole.Callers()) {
			cause := causeOf(whole)
			cause.Kind, cause.Name, cause.Reason, cause.Count = CauseRepeatedCall, g.name, "", len(g.periods)
			return cause
		}
	}
	return nil
}

func during(periods []period) func(at time.Duration) bool {
	return func(at time.Duration) bool {
		return slices.ContainsFunc(periods, func(p period) bool { return p.begin <= at && at < p.end })
	}
}

// newestCall returns a function that finds the last to begin of the calls under way
// at a time, or -1. calls are places in spans, which are in the order of their beginning.
// If spans were dropped, those are the newest once the last recorded call has ended.
func newestCall(spans []SpanRecord, calls []int, dropped bool) func(time.Duration) int {
	known := map[time.Duration]int{} // it is asked about each sample for each long call
	return func(at time.Duration) int {
		if dropped && at >= spans[calls[len(calls)-1]].End {
			return -1
		}
		if _, ok := known[at]; !ok {
			known[at] = -1
			for _, i := range calls {
				if spans[i].Begin <= at && at < spans[i].End {
					known[at] = i
				}
			}
		}
		return known[at]
	}
}

// isOrIsInside reports whether span i, or a span around it, is at one of places.
func isOrIsInside(spans []SpanRecord, i int, places []int) bool {
	for limit := len(spans); 0 <= i && i < limit; i, limit = spans[i].Parent, i {
		if slices.Contains(places, i) {
			return true
		}
	}
	return false
}

// insideItsLike reports a call that two layers of instrumentation have both reported.
func insideItsLike(spans []SpanRecord, s *SpanRecord) bool {
	for i, limit := s.Parent, len(spans); 0 <= i && i < limit; i, limit = spans[i].Parent, i {
		if spans[i].Client && spans[i].Summary == s.Summary {
			return true
		}
	}
	return false
}

// stepCause returns the step whose own time is half of the command's, or nil.
// Steps of one name count together.
func (inv *invocation) stepCause() (best *Cause) {
	var steps groups
	for _, s := range inv.at.call.rec.Steps {
		if inv.awaited(s.Stage, s.Command, s.Timing) && s.Err != errStepOutlived { //nolint:errorlint // It is never wrapped.
			steps.add(s.Name, s.Timing).own += s.Own
		}
	}
	for _, g := range steps.list {
		// Steps that ran in parallel have more time between them than has passed.
		took := min(g.own, covered(g.periods, period{inv.record.Begin, inv.record.End}), inv.record.Duration)
		if 2*took >= inv.record.Duration && (best == nil || took > best.Duration) {
			best = &Cause{Kind: CauseStep, Name: g.name, Duration: took}
		}
	}
	return best
}

// awaited reports whether a span or a step is this command's, and ended before it
// did. One that is still running was not what the command waited for.
func (inv *invocation) awaited(stage, command int, t Timing) bool {
	return stage == inv.stage && command == inv.index && t.End <= inv.record.End
}

// timeIn returns how much of the command's duration lies in periods. It leaves out
// what follows the beginning of a stream, and what may have been a wait for the client.
func (inv *invocation) timeIn(periods []period) time.Duration {
	call, c := inv.at.call, inv.record
	call.mu.Lock()
	counted := period{c.Begin, c.End}
	if inv.answers {
		counted.end = mark{at: c.Begin}.limit(mark{at: c.End}, call.cut).at
	}
	waits := inv.pauses.long
	call.mu.Unlock()
	paused := max(counted.end-counted.begin-c.Duration, 0)
	waits.end = min(waits.end, counted.end)
	return min(covered(periods, counted)-min(covered(periods, waits), paused), c.Duration)
}

// covered returns how much of within lies in any of periods.
func covered(periods []period, within period) (total time.Duration) {
	if len(periods) > 1 {
		periods = slices.SortedFunc(slices.Values(periods), func(a, b period) int { return cmp.Compare(a.begin, b.begin) })
	}
	reached := within.begin
	for _, p := range periods {
		if end := min(p.end, within.end); end > reached && end > p.begin {
			total, reached = total+end-max(p.begin, reached), end
		}
	}
	return total
}
