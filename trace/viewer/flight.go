package viewer

import (
	"cmp"
	"slices"
	"time"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

const (
	maxFlights = 100 // in one answer
	// stuckAfter keeps a stage that is merely slow, or has no budget, from being
	// called stuck at once.
	stuckAfter = 2 * time.Second
)

// inFlight lists the runs under way that match: stuck ones first, streams and
// other expected waits last, and the oldest first among equals.
func (p *plan) inFlight(match func(*lifecycle.Flight) bool) []flightView {
	p.mu.Lock()
	sources := slices.Clone(p.flights)
	p.mu.Unlock()
	views := []flightView{}
	for _, list := range sources {
		for _, f := range list() {
			if match(&f) {
				views = append(views, viewFlight(&f))
			}
		}
	}
	slices.SortFunc(views, func(a, b flightView) int {
		return cmp.Or(cmp.Compare(b.urgency(), a.urgency()), a.Start.Compare(b.Start))
	})
	return views
}

func viewFlight(f *lifecycle.Flight) flightView {
	view := flightView{
		Line: f.Line, TraceID: f.TraceID.String(), Method: f.Method, Path: names.Clip(f.Path, maxPath),
		Start: f.Start, Elapsed: millis(time.Since(f.Start)), Stage: f.Stage, StageElapsed: millis(f.StageElapsed),
		Budget: millis(f.Budget), Expected: f.Expected, Waiting: []commandName{},
		Route: f.Route, Queued: f.Queued, Cause: viewCause(f.Cause), sample: f.Cause,
	}
	if f.Queued {
		view.StageElapsed = view.Elapsed
	}
	view.Stuck = !f.Expected && view.StageElapsed > millis(max(f.Budget, stuckAfter))
	for i := range f.Waiting {
		view.Waiting = append(view.Waiting, nameOf(&f.Waiting[i]))
	}
	return view
}

func (f *flightView) urgency() int {
	switch {
	case f.Stuck:
		return 2
	case f.Expected:
		return 0
	}
	return 1
}

// listed returns the flights that fit in one answer, with their stacks.
func listed(flights []flightView) []flightView {
	flights = flights[:min(len(flights), maxFlights)]
	for i := range flights {
		flights[i].Stack = viewStack(flights[i].sample)
	}
	return flights
}
