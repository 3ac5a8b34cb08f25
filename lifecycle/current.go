package lifecycle

import (
	"context"

	"github.com/stageline/stageline/internal/pattern"
)

// Run is a run, as seen from one place in it. Its methods are safe for
// concurrent use, after the run has ended, and on nil.
type Run struct {
	call    *Call
	command *invocation // nil outside a command
}

// frame is a context that knows its place in a run.
type frame struct {
	context.Context
	at    Run    // at.call is nil while a singleton is built
	step  *step  // the innermost step, if any
	build *build // the value being built, if any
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
	if f := frameOf(ctx); f != nil && f.at.call != nil {
		return &f.at
	}
	return nil
}

// Line returns the line that is running.
func (r *Run) Line() Line {
	if r == nil {
		return ""
	}
	return r.call.line.name
}

// Stage returns the command's stage, or "" outside a command.
func (r *Run) Stage() Stage {
	if r == nil || r.command == nil {
		return ""
	}
	return r.call.line.stages[r.command.stage].name
}

// Command describes the command, and is zero outside one.
func (r *Run) Command() CommandPlan {
	if r == nil || r.command == nil {
		return CommandPlan{}
	}
	return r.command.decl.plan
}

// TraceID returns the id of the run's trace, which is zero without tracing.
func (r *Run) TraceID() TraceID {
	if r == nil {
		return TraceID{}
	}
	return r.call.rec.Trace.ID
}

// Abort cancels the run's context with cause. Later stages are skipped, clear
// runs, and the outcome is [OutcomeCanceled]. It does not wait, and changes
// nothing once the line has ended.
func (r *Run) Abort(cause error) {
	if r == nil {
		return
	}
	if _, cause = classify(cause); cause == nil {
		cause = context.Canceled
	}
	call := r.call
	call.mu.Lock()
	defer call.mu.Unlock()
	if call.lineEnded.Load() || call.aborted.Load() != nil {
		return
	}
	call.aborted.Store(new(cause))
	call.commandCtx.end(context.Canceled, cause)
	if call.endAnswer != nil {
		call.endAnswer(cause)
	}
}

// Pause says that the command or the handler now waits for its client, as in a
// read from it. The time until [Run.Resume] counts in no duration and no budget.
// Pauses may overlap, and each needs its own Resume. Transports call these two.
//
// If the command returns, begins its answer, or begins or ends a step during a
// pause, it has not been waiting, and the time up to there counts after all.
func (r *Run) Pause() {
	if r == nil || r.command == nil {
		return
	}
	r.call.mu.Lock()
	defer r.call.mu.Unlock()
	r.command.paused.Store(true)
	r.command.pauses.begin(r.call.elapsed())
}

// Resume ends a [Run.Pause].
func (r *Run) Resume() {
	if r == nil || r.command == nil {
		return
	}
	r.call.mu.Lock()
	defer r.call.mu.Unlock()
	r.command.pauses.end(r.call.elapsed())
}

// Param returns a path value of the page, or "" if there is none of that name.
// An action gets the value from its own pattern; other code gets it from the
// narrowest pattern of an action that matches and has the name.
func Param(ctx context.Context, name string) string {
	at := Current(ctx)
	if at == nil || at.call.page == nil {
		return ""
	}
	page := at.call.page
	if at.command != nil && at.command.decl.action {
		v, _ := at.command.decl.pattern.Value(page, name)
		return v
	}
	var best *pattern.Pattern
	var found string
	for _, c := range at.call.runner.commands {
		if c.action && c.pattern.Match(page) && c.pattern.Narrower(best) {
			if v, ok := c.pattern.Value(page, name); ok {
				best, found = c.pattern, v
			}
		}
	}
	return found
}
