package viewer

import (
	"slices"

	"github.com/stageline/stageline/lifecycle"
)

func (v *Viewer) overview() *overview {
	flights := v.plan.inFlight(func(*lifecycle.Flight) bool { return true })
	o := &overview{
		Since: v.since, InFlight: listed(flights), InFlightTotal: len(flights),
		Recent: v.store.recent.list(), Slow: v.store.slow.list(), Failed: v.store.failed.list(), Once: v.store.once.list(),
	}
	o.Lines, o.Routes = v.plan.view()
	o.Costs = rankCommands(o.Lines)
	var latest []runSummary
	o.Causes, latest, o.ForgottenCauses = v.store.causes.list()
	o.Findings = findings(flights, slices.Concat(o.Recent.Runs, o.Slow.Runs, o.Failed.Runs, o.Once.Runs, latest))
	return o
}

// narrow leaves only what is known to be about one route. Shares stay those of the whole.
func (o *overview) narrow(route string) {
	o.Findings = slices.DeleteFunc(o.Findings, func(f finding) bool { return f.Route != route })
	o.Causes = slices.DeleteFunc(o.Causes, func(c causeCost) bool { return c.Route != route })
	o.Routes = slices.DeleteFunc(o.Routes, func(r routeView) bool { return r.Route != route })
	o.InFlight = slices.DeleteFunc(o.InFlight, func(f flightView) bool { return f.Route != route })
	o.InFlightTotal, o.Costs, o.Lines = len(o.InFlight), []cost{}, []lineView{}
	for _, list := range []*runList{&o.Recent, &o.Slow, &o.Failed, &o.Once} {
		list.Runs = slices.DeleteFunc(list.Runs, func(r runSummary) bool { return r.Route != route })
		list.Total = uint64(len(list.Runs))
	}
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
	for _, r := range v.store.clearing.findAll(ofTrace) {
		if slices.ContainsFunc(flights, func(f flightView) bool { return f.is(r) }) {
			runs = append(runs, r)
		}
	}
	return v.lookUp(runs, listed(flights))
}

func (f *flightView) is(r *run) bool { return f.Line == r.line.name && f.Start.Equal(r.start) }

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
		ID: r.id, Line: r.line.name, TraceID: r.trace.ID.String(), Method: r.method, Path: r.textOf(r.path), Route: r.route,
		Status: r.status, Start: r.start, Duration: millis(r.duration), Outcome: r.outcome.String(), Blame: r.blame(),
		RPCCode: r.rpcCode, ServerFault: r.serverFault, OverBudget: r.slow != nil, err: firstLine(r.errorOf(&r.timing)),
	}
	if r.slow != nil {
		s.Cause, s.slowBlame = r.slow.cause, r.blameOn(r.slow.command, reasonBudget)
	}
	end := max(r.end, r.cleanup.end)
	for i := range r.stages {
		end = max(end, r.stages[i].end)
	}
	s.ended = r.start.Add(end)
	return s
}

func (r *run) view() runView {
	view := runView{
		runSummary: r.summary(), End: millis(r.end), FirstByte: millis(r.firstByte), Streamed: r.streamed, Error: r.errorOf(&r.timing),
		Clearing: r.id == 0, TraceKept: r.trace.Kept, Stages: []stageRun{}, Client: r.onClient(), Queued: millis(r.queued),
		DroppedSteps: r.droppedSteps, DroppedCalls: r.droppedCalls, DroppedAnnotations: r.droppedAnnotations,
	}
	if r.slow != nil {
		view.Stack = r.slow.stack
	}
	if r.cleanup.outcome != lifecycle.OutcomeSkipped {
		view.Cleanup = &cleanupRun{r.cleanup.interval(), r.errorOf(&r.cleanup)}
	}
	for i := range r.stages {
		s, name := &r.stages[i], r.line.stages[i].name
		if s.from == s.to || view.Clearing && name == lifecycle.StageClear {
			continue
		}
		sv := stageRun{Stage: name, interval: s.interval(), Budget: millis(s.budget), OverBudget: s.overrun() > 0}
		for k := s.from; k < s.to; k++ {
			sv.Commands = append(sv.Commands, r.viewCommand(s, k))
		}
		view.Stages = append(view.Stages, sv)
	}
	return view
}

func (r *run) viewCommand(s *stage, index int) commandRun {
	c, plan := &r.commands[index], r.planOf(index)
	view := commandRun{
		commandName: nameOf(plan), interval: c.interval(), Optional: plan.Optional, Error: r.errorOf(&c.timing), Client: c.onClient(),
		Steps: r.stepsOf(index), Calls: r.callsOf(index), Annotations: r.annotationsOf(index),
		caused: r.slow != nil && r.slow.command == index,
	}
	if index == s.blocker && c.outcome != lifecycle.OutcomeSkipped {
		view.Blocker, view.Blocking = true, millis(s.blocking)
	}
	return view
}

func (t *timing) interval() interval {
	return interval{millis(t.begin), millis(t.end), millis(t.duration), t.outcome.String()}
}

// onClient is the time that no budget counts: waiting for the client, or streaming to it.
func (t *timing) onClient() millis { return millis(max(t.end-t.begin-t.duration, 0)) }
