package lifecycle

import "github.com/stageline/stageline/internal/pattern"

// layOut chooses the commands that this run will have, and prepares their record.
func (call *Call) layOut(cfg *runConfig) {
	l := call.line
	call.hooks = l.hooks
	call.values.set = cfg.values
	room := l.always
	if l.paged && cfg.url != nil {
		call.page = pattern.NewPage(cfg.method, cfg.host, cfg.url)
		room += 2 // the usual number of actions that match
	}
	var started *startedSet
	if l.name == LineClose {
		started = call.runner.started()
	}

	call.invocations = make([]invocation, 0, room)
	for i := range l.stages {
		first := len(call.invocations)
		for planIndex, c := range l.stages[i].commands {
			if c.action && !c.pattern.Match(call.page) {
				continue
			}
			if c.action && c.pattern.Narrower(call.action) {
				call.action = c.pattern
			}
			if c.action && cfg.noActions || started != nil && !started.closes(c) {
				continue
			}
			call.invocations = append(call.invocations, invocation{
				decl: c, stage: i, index: len(call.invocations) - first, planIndex: planIndex,
			})
		}
	}

	call.stages, call.commands = make([]StageRecord, len(l.stages)), make([]CommandRecord, len(call.invocations))
	for i := range call.invocations {
		inv := &call.invocations[i]
		inv.at, inv.record = Run{call: call, command: inv}, &call.commands[i]
	}
	for i := range l.stages {
		call.resetStage(i)
	}
	call.rec.Line, call.rec.Stages = l.name, call.stages
}

func (call *Call) actionRoute() string {
	if call.action == nil {
		return ""
	}
	return call.action.Route()
}

// resetStage writes the record of a stage that has not run.
func (call *Call) resetStage(i int) {
	from, to := call.bounds(i)
	def := &call.line.stages[i]
	call.stages[i] = StageRecord{Stage: def.name, Commands: call.commands[from:to:to]}
	call.stages[i].Budget, _ = def.budgetFor(call.page)
	for k := from; k < to; k++ {
		inv := &call.invocations[k]
		*inv.record = CommandRecord{Plan: &inv.decl.shown, Index: inv.planIndex}
	}
}

// bounds returns where the commands of a stage lie among all of the run.
func (call *Call) bounds(stage int) (from, to int) {
	for from < len(call.invocations) && call.invocations[from].stage < stage {
		from++
	}
	for to = from; to < len(call.invocations) && call.invocations[to].stage == stage; {
		to++
	}
	return from, to
}

func (call *Call) invocationsOf(stage int) []invocation {
	from, to := call.bounds(stage)
	return call.invocations[from:to]
}
