package lifecycle

import (
	"context"
	"slices"

	"github.com/stageline/stageline/internal/private"
)

// privateRunner has the methods of a Runner that only this module's packages may
// call. A transport needs none of them: it serves calls through [Runner.Begin].
type privateRunner Runner

type runnerMethods = private.Methods[*privateRunner]

// Ready reports whether init has succeeded, no shutdown has begun, and requests
// are not being turned away.
func (p *privateRunner) Ready() bool { return p.ready.Load() && !p.backlog.refusing.Load() }

// ReadyWithoutInit makes the Runner ready at once if its init line has no command.
func (p *privateRunner) ReadyWithoutInit() {
	if len(p.lines[LineInit].plain.plan().Stages) == 0 {
		p.ready.Store(true)
	}
}

// Withdraw marks the beginning of a shutdown.
func (p *privateRunner) Withdraw() { p.ready.Store(false) }

// AwaitClear waits until every run that has begun has ended, its clear included.
func (p *privateRunner) AwaitClear(ctx context.Context) error { return (*Runner)(p).awaitRuns(ctx) }

// Close runs the close line without that wait.
func (p *privateRunner) Close(ctx context.Context) error {
	return (*Runner)(p).Run(ctx, LineClose, func(c *runConfig) { c.noWait = true })
}

// InFlight lists the runs of LineInit or LineClose.
func (p *privateRunner) InFlight(line Line) []Flight { return p.lines[line].plain.hooks.flights.list() }

// PrepareAll is [Runner.Prepare] for every line that is meant to end in a handler.
func (p *privateRunner) PrepareAll() {
	for _, def := range p.definitions {
		if !def.line.once() && slices.Contains(def.stages, StageGeneratePage) {
			p.lines[def.line].handled()
		}
	}
}

// HandlerOnly reports whether no command or provider can run in line, so that
// nothing but the handler looks at a request.
func (p *privateRunner) HandlerOnly(line Line) bool {
	v := p.lines[line]
	return v != nil && len(v.plain.stages) == 0 && len(p.providers) == 0
}

// Navigation is the option for a run in a browser. The run starts with the values
// that were set in from, which may be nil, and runs page actions only if asked to.
// show, if not nil, is called between a line that has succeeded and its clear.
// The close line waits for no other run, since a page that goes away cannot wait.
func (*privateRunner) Navigation(from *Run, actions bool, show func(context.Context)) RunOption {
	return func(c *runConfig) {
		c.noActions, c.beforeClear, c.noWait = !actions, show, true
		if from != nil {
			c.values = from.call.values.snapshot()
		}
	}
}

// Apart is the option for a sub-request, which sees no value of the request around
// it, whichever Runner serves that.
func (*privateRunner) Apart() RunOption { return func(c *runConfig) { c.apart = true } }

// Progress says that the command of run has not been waiting in the pause that is open.
func (*privateRunner) Progress(run *Run) {
	if run != nil && run.command != nil {
		run.call.markOf(run.command)
	}
}

// StepAround is [Step] for code that calls other code, as middleware does. The
// time that fn spends in a function that it gives to exclude is not the step's.
func (*privateRunner) StepAround(ctx context.Context, name string, fn func(ctx context.Context, exclude func(func()))) {
	_ = runStep(ctx, name, func(ctx context.Context, s *step) error {
		fn(ctx, s.exclude)
		return nil
	})
}

// Interrupt ends the context of the call's handler with cause, and fails nothing.
// It is how a shutdown asks a stream to end.
func (*privateRunner) Interrupt(call *Call, cause error) {
	call.mu.Lock()
	defer call.mu.Unlock()
	if call.endAnswer != nil {
		call.endAnswer(cause)
	}
}
