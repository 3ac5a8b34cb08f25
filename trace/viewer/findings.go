package viewer

import (
	"slices"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// findingAge is how long a run that went wrong stays at the top of the overview.
const findingAge = 5 * time.Minute

// findings groups what is wrong now by route and cause: what is stuck, and then
// what went wrong most lately.
func findings(flights []flightView, runs []runSummary) []finding {
	found, at := []finding{}, map[faultKey]int{}
	add := func(f finding, sample *lifecycle.Cause) {
		key := f.key(f.routeName)
		if _, ok := at[key]; !ok {
			if f.Cause != nil {
				f.Stack = viewStack(sample)
			}
			at[key], found = len(found), append(found, f)
		}
		found[at[key]].Runs++
	}
	for i := range flights {
		for _, f := range flights[i].findings() {
			add(f, flights[i].sample)
		}
	}
	slices.SortFunc(runs, latestFirst)
	for _, r := range slices.CompactFunc(runs, func(a, b runSummary) bool { return a.ID == b.ID }) {
		if f, ok := r.finding(); ok && time.Since(r.ended) <= findingAge {
			add(f, nil)
		}
	}
	return found
}

// findings has one entry for each command that a stuck run waits for.
func (f *flightView) findings() (found []finding) {
	if !f.Stuck {
		return nil
	}
	waiting := f.Waiting
	switch {
	case len(waiting) > 0:
	case f.Stage == lifecycle.StageClear:
		waiting = []commandName{cleanups}
	default:
		waiting = []commandName{{}}
	}
	for _, name := range waiting {
		b := blame{
			Reason: reasonStuck, Stage: f.Stage, commandName: name, Duration: f.StageElapsed, Budget: f.Budget,
			request: requestName(f.Line, f.Method, f.Route, f.Path),
		}
		if len(waiting) == 1 { // of several commands, the flight does not say whose stack it has
			b.Cause = f.Cause
		}
		found = append(found, finding{routeName: routeName{Line: f.Line, Route: f.Route}, blame: b, TraceID: f.TraceID})
	}
	return found
}

func (r *runSummary) finding() (f finding, wrong bool) {
	f = finding{routeName: routeName{r.Line, r.Method, r.Route}, RunID: r.ID, TraceID: r.TraceID}
	switch {
	case r.Blame != nil:
		f.blame = *r.Blame
	case toneOf(r.Outcome) == toneBad:
		f.blame = blame{Reason: reasonFailure, Outcome: r.Outcome, Duration: r.Duration}
	case r.ServerFault:
		f.blame = blame{Reason: reasonStatus, Outcome: r.Outcome, Duration: r.Duration}
	default:
		return f, false
	}
	if r.Blame == nil {
		f.Error, f.request = r.err, requestName(r.Line, r.Method, r.Route, r.Path)
	}
	return f, f.Reason != reasonLongest
}
