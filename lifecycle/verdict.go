package lifecycle

import (
	"time"

	"github.com/stageline/stageline/internal/evidence"
)

// decide has the tracer add its evidence to the record, and then finds the cause.
// It is called when the line ends, and again after clear if there was any.
func (call *Call) decide() {
	call.collectSpans()
	call.guard(call.decideCause)
}

// decideCause gives a run that broke a budget its cause, unless it has one. Of
// several stages, it takes the one that is furthest over its budget.
func (call *Call) decideCause() {
	rec := &call.rec
	worst, excess := -1, time.Duration(0)
	for i := range rec.Stages {
		if s := &rec.Stages[i]; s.OverBudget() && s.Duration-s.Budget > excess {
			worst, excess = i, s.Duration-s.Budget
		}
	}
	if rec.Cause == nil && worst >= 0 {
		inv := &call.invocationsOf(worst)[rec.Stages[worst].Blocker]
		rec.Cause = inv.cause()
		rec.Cause.Stage, rec.Cause.Command = inv.stage, inv.index
	}
}

// cause weighs the evidence about a command that has ended, the most telling first.
func (inv *invocation) cause() *Cause {
	samples, took := inv.sampling.samples.Load(), inv.record.Duration
	if cause := inv.callCause(samples); cause != nil {
		return cause
	}
	found := samples.Verdict(took)
	if found.Kind != "" {
		return causeOf(found)
	}
	if cause := inv.stepCause(); cause != nil {
		return cause
	}
	cause := causeOf(found)
	cause.Kind, cause.Name, cause.Duration = CauseUnknown, "", took
	if inv.at.call.hooks.labeler == nil {
		cause.Reason = "stacks are not sampled"
	}
	return cause
}

// whereNow returns the latest sample of the first running command that has one, or nil.
func whereNow(commands []invocation) *Cause {
	for k := range commands {
		inv := &commands[k]
		if !inv.sampling.running.Load() {
			continue
		}
		if found := inv.sampling.samples.Load().Latest(); found.Kind != "" {
			cause := causeOf(found)
			cause.Stage, cause.Command = inv.stage, inv.index
			return cause
		}
	}
	return nil
}

func causeOf(found evidence.Finding) *Cause {
	cause := &Cause{
		Kind: CauseKind(found.Kind), Name: found.Frame.Function, Reason: found.Reason, Duration: found.Duration,
		Frame: frameFrom(found.Frame),
	}
	for _, f := range found.Stack {
		cause.Stack = append(cause.Stack, frameFrom(f))
	}
	return cause
}

func frameFrom(f evidence.Frame) Frame {
	return Frame{Function: f.Function, File: f.File, Line: f.Line}
}
