package viewer

import (
	"slices"

	"github.com/stageline/stageline/lifecycle"
)

func (v *Viewer) overview() *overview {
	flights := v.plan.inFlight(func(*lifecycle.Flight) bool { return true })
	o := &overview{
		Since: v.since, Lines: v.plan.view(), InFlight: flights[:min(len(flights), maxFlights)], InFlightTotal: len(flights),
		Recent: v.store.recent.list(), Slow: v.store.slow.list(), Failed: v.store.failed.list(), Once: v.store.once.list(),
	}
	o.Costs, o.Findings = rank(o.Lines), findings(flights, o.Recent, o.Slow, o.Failed, o.Once)
	return o
}

func (v *Viewer) lookUpRun(id uint64) *lookup {
	return v.lookUp(v.store.find(func(r *run) bool { return r.id == id }), []flightView{})
}

func (v *Viewer) lookUpTrace(id lifecycle.TraceID) *lookup {
	// Flights first: a run that ends meanwhile is then seen twice, not missed.
	flights := v.plan.inFlight(func(f *lifecycle.Flight) bool { return f.TraceID == id })
	ofTrace := func(r *run) bool { return r.trace.ID == id }
	runs := v.store.find(ofTrace)
	flights = slices.DeleteFunc(flights, func(f flightView) bool { return slices.ContainsFunc(runs, f.is) })
	for _, r := range v.store.clearing.find(ofTrace) {
		if slices.ContainsFunc(flights, func(f flightView) bool { return f.is(r) }) {
			runs = append(runs, r)
		}
	}
	return v.lookUp(runs, flights[:min(len(flights), maxFlights)])
}

func (f *flightView) is(r *run) bool { return f.Line == r.line && f.Start.Equal(r.start) }

func (v *Viewer) lookUp(runs []*run, flights []flightView) *lookup {
	found := &lookup{Runs: []runView{}, InFlight: flights}
	for _, r := range runs {
		view := r.view()
		if v.jaeger != "" && r.trace.Kept {
			view.JaegerURL = v.jaeger + "/trace/" + view.TraceID
		}
		found.Runs = append(found.Runs, view)
	}
	return found
}

func (r *run) summary() runSummary {
	s := runSummary{
		ID: r.id, Line: r.line, TraceID: r.trace.ID.String(), Method: r.method, Path: string(r.path), Route: r.route,
		Status: r.status, Start: r.start, Duration: millis(r.duration), Outcome: r.outcome.String(), Blame: r.blame(),
	}
	end := r.end
	for i := range r.stages {
		s.OverBudget = s.OverBudget || r.stages[i].overrun() > 0
		end = max(end, r.stages[i].end)
	}
	s.ended = r.start.Add(end)
	return s
}

func (r *run) view() runView {
	view := runView{
		runSummary: r.summary(), End: millis(r.end), FirstByte: millis(r.firstByte), Streamed: r.streamed, Error: r.err,
		Clearing: r.id == 0, TraceKept: r.trace.Kept, Stages: []stageRun{}, DroppedSteps: r.droppedSteps,
	}
	for i := range r.stages {
		s := &r.stages[i]
		if s.from == s.to || view.Clearing && s.name == lifecycle.StageClear {
			continue
		}
		sv := stageRun{Stage: s.name, interval: s.interval(), Budget: millis(s.budget), OverBudget: s.overrun() > 0}
		for k := s.from; k < s.to; k++ {
			c := &r.commands[k]
			cv := commandRun{commandName: nameOf(c.plan), interval: c.interval(), Optional: c.plan.Optional, Error: c.err, Steps: r.stepsOf(k)}
			if k == s.blocker && c.outcome != lifecycle.OutcomeSkipped {
				cv.Blocker, cv.Blocking = true, millis(s.blocking)
			}
			sv.Commands = append(sv.Commands, cv)
		}
		view.Stages = append(view.Stages, sv)
	}
	return view
}

// stepsOf lists a command's steps, each before those inside it. One whose parent
// was not stored hangs under the command.
func (r *run) stepsOf(command int) []stepRun {
	children, stored := map[int][]*step{}, map[int]bool{}
	for i := range r.steps {
		if s := &r.steps[i]; s.command == command {
			parent := s.parent
			if !stored[parent] {
				parent = -1
			}
			children[parent], stored[s.index] = append(children[parent], s), true
		}
	}
	steps := []stepRun{}
	var walk func(parent, depth int)
	walk = func(parent, depth int) {
		for _, s := range children[parent] {
			steps = append(steps, stepRun{Step: s.name, Depth: depth, interval: s.interval(), Error: s.err})
			walk(s.index, depth+1)
		}
	}
	walk(-1, 0)
	return steps
}

func (t *timing) interval() interval {
	return interval{millis(t.begin), millis(t.end), millis(t.duration), t.outcome.String()}
}
