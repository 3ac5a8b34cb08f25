package lifecycle

import (
	"context"
	"errors"

	"github.com/stageline/stageline/internal/panics"
)

// answering is the phase of a stage that follows its parallel commands, in which
// the handler or an early answer runs.
type answering struct {
	command *invocation
	begin   mark
}

// bestAnswer returns the command whose early answer wins, or nil.
func bestAnswer(commands []invocation) (best *invocation) {
	for k := range commands {
		if inv := &commands[k]; inv.rank > 0 && (best == nil || inv.rank > best.rank) {
			best = inv
		}
	}
	return best
}

// answerContext returns a context for the handler or an early answer. It is the
// caller's own child, so that they see the request end exactly as they would
// without stageline.
func (call *Call) answerContext() context.Context {
	ctx, cancel := context.WithCancelCause(call.root.Context)
	call.mu.Lock()
	defer call.mu.Unlock()
	if call.endAnswer != nil {
		call.endAnswer(nil) // a stage after the handler's is answering
	}
	call.endAnswer = cancel
	if cause := call.aborted.Load(); cause != nil {
		cancel(*cause)
	}
	return ctx
}

func (call *Call) handle(inv *invocation, handler func(context.Context) error) {
	inv.begin(call.answerContext(), call.clock)
	defer inv.unlabel(inv.Context)
	inv.Context = inv.label(inv.Context, call.clock)
	call.runAnswer(inv, func() error { return handler(&inv.frame) })
}

func (call *Call) respond(winner *invocation, commands []invocation) {
	call.answered = true
	var tied []CommandPlan
	for k := range commands {
		if commands[k].rank == winner.rank {
			tied = append(tied, commands[k].decl.plan)
		}
	}
	ctx := &frame{Context: call.traceCommand(call.answerContext(), winner.stage, winner.index), at: winner.at}
	defer winner.unlabel(ctx.Context)
	ctx.Context = winner.label(ctx.Context, call.clock-(winner.record.End-winner.record.Begin))
	call.runAnswer(winner, func() error { return call.request.Responder.Respond(ctx, winner.answer, tied) })
}

// runAnswer counts the time of fn as that of inv. A panic in it belongs to the
// transport, so it is recorded and goes on upward.
func (call *Call) runAnswer(inv *invocation, fn func() error) {
	inv.answers = true
	inv.outcome.Store(uint32(OutcomeSkipped))
	call.position.enter(inv.stage, call.clock-call.stages[inv.stage].Duration)
	call.mu.Lock()
	call.answer = answering{command: inv, begin: inv.markProgress(call.clock)}
	call.answering = &call.answer
	call.mu.Unlock()

	var err error
	panics.Watch(func() { err = fn() }, func(value any, stack []byte) {
		call.endAnswering(inv, &PanicError{Value: value, Stack: stack})
	})
	call.endAnswering(inv, err)
}

func (call *Call) endAnswering(inv *invocation, err error) {
	call.mu.Lock()
	call.clock, call.answering = call.elapsed(), nil
	took := call.answer.begin.until(inv.markProgress(call.clock), call.cut)
	call.mu.Unlock()
	call.stages[inv.stage].extend(inv.index, took, call.clock)

	c := inv.record
	if err != nil {
		e := inv.error()
		call.answerFailed(e, err)
		c.Outcome, c.Err = e.Outcome, e.Err
	} else if c.Outcome == OutcomeSkipped {
		c.Outcome = OutcomeOK
	}
	inv.outcome.Store(uint32(c.Outcome))
}

// answerFailed completes e with the error of the handler or an early answer.
// A caller that has left is recorded, but cancels nothing and skips nothing.
func (call *Call) answerFailed(e *Error, err error) {
	if e.Outcome, e.Err = classify(err); e.Outcome != OutcomeError || !errors.Is(e.Err, context.Canceled) {
		call.fail(e)
		return
	}
	if e.Outcome = OutcomeCanceled; call.callerCancelled == nil {
		call.callerCancelled = e
	}
}
