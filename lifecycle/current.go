package lifecycle

import (
	"context"

	"github.com/stageline/stageline/internal/pattern"
)

// Run is a run, as seen from one place in it. Its methods are safe for
// concurrent use, after the run has ended, and on nil.
type Run struct {
	run            *run
	stage, command int // stage is negative outside a command
}

// frame is a context that knows its place in a run.
type frame struct {
	context.Context
	at    Run   // at.run is nil while a singleton is built
	step  *step // the innermost step, if any
	build *cell // the value being built, if any
}

type frameKey struct{}

func (f *frame) Value(key any) any {
	if key == (frameKey{}) {
		return f
	}
	return f.Context.Value(key)
}

func frameOf(ctx context.Context) *frame {
	f, _ := ctx.Value(frameKey{}).(*frame)
	return f
}

// Current returns the run that ctx belongs to, or nil outside a line.
func Current(ctx context.Context) *Run {
	if f := frameOf(ctx); f != nil && f.at.run != nil {
		return &f.at
	}
	return nil
}

// Line returns the line that is running.
func (r *Run) Line() Line {
	if r == nil {
		return ""
	}
	return r.run.line.name
}

// Stage returns the command's stage, or "" outside a command.
func (r *Run) Stage() Stage {
	if r == nil || r.stage < 0 {
		return ""
	}
	return r.run.line.stages[r.stage].name
}

// Command describes the command, and is zero outside one.
func (r *Run) Command() CommandPlan {
	if r == nil || r.stage < 0 {
		return CommandPlan{}
	}
	return r.slot().decl.plan
}

// TraceID returns the id of the run's trace, which is zero without tracing.
func (r *Run) TraceID() TraceID {
	if r == nil {
		return TraceID{}
	}
	return r.run.rec.Trace.ID
}

// Abort cancels the run's context with cause. Later stages are skipped, clear
// runs, and the outcome is [OutcomeCanceled]. It does not wait, and changes
// nothing once the line has ended.
func (r *Run) Abort(cause error) {
	if r == nil {
		return
	}
	r.run.mu.Lock()
	defer r.run.mu.Unlock()
	if !r.run.lineEnded {
		r.run.aborted = true
		r.run.cancel(cause)
	}
}

func (r *Run) slot() *slot { return &r.run.slotsOf(r.stage)[r.command] }

// Param returns a path value of the page, or "" if there is none of that name.
// An action gets the value from its own pattern; other code gets it from the
// narrowest pattern of an action that matches and has the name.
func Param(ctx context.Context, name string) string {
	at := Current(ctx)
	if at == nil || at.run.page == nil {
		return ""
	}
	r := at.run
	if at.stage >= 0 && at.slot().decl.action {
		v, _ := at.slot().decl.pattern.Value(r.page, name)
		return v
	}
	var best *pattern.Pattern
	var found string
	for _, c := range r.runner.commands {
		if c.action && c.pattern.Match(r.page) && c.pattern.Narrower(best) {
			if v, ok := c.pattern.Value(r.page, name); ok {
				best, found = c.pattern, v
			}
		}
	}
	return found
}
