package lifecycle

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"
)

// abandonAfter is how long past its Timeout a command of the close line gets to
// return, before the line goes on without it.
const abandonAfter = 100 * time.Millisecond

// invocation is one command of one run. It is also that command's context, so
// that starting a command allocates none.
type invocation struct {
	frame
	decl   *commandDecl
	record *CommandRecord
	// The record is Stages[stage].Commands[index], and the plan is at planIndex.
	stage, index, planIndex int

	outcome atomic.Uint32 // for other goroutines; OutcomeSkipped until it has ended
	pauses  pauses        // guarded by the call's mutex
	paused  atomic.Bool   // whether pauses has ever been used

	sampling commandSampling

	answer  error // its early answer, if rank is above zero
	rank    int
	answers bool // whether it is the handler, or its answer was the one given
}

func (inv *invocation) error() *Error {
	return &Error{
		Line: inv.at.Line(), Stage: inv.at.Stage(), Module: inv.decl.plan.Module, Command: inv.decl.plan.Name,
		Outcome: inv.record.Outcome, Err: inv.record.Err,
	}
}

// begin is called on the run's goroutine, whose stack has already grown to what
// starting a span needs.
func (inv *invocation) begin(ctx context.Context, at time.Duration) {
	inv.record.Begin = at
	inv.Context = inv.at.call.traceCommand(ctx, inv.stage, inv.index)
}

func (inv *invocation) runInParallel() {
	defer inv.at.call.parallel.Done()
	inv.run()
}

func (inv *invocation) run() {
	defer inv.unlabel(inv.Context)
	ctx := inv.label(inv.Context, inv.record.Begin)
	inv.Context = ctx
	var limit *timeout
	if d := inv.decl.plan.Timeout; d > 0 {
		limit = startTimeout(ctx, d)
		inv.Context = limit
	}

	outcome, err := OutcomeSkipped, error(nil)
	defer func() {
		if outcome == OutcomeSkipped { // the command did not return
			limit.stop()
			outcome, err = OutcomePanic, newPanicError(recover())
		}
		inv.end(outcome, err)
	}()
	if limit != nil && inv.at.Line() == LineClose {
		outcome, err = inv.runOrAbandon(ctx, limit)
	} else {
		outcome, err = inv.judge(ctx, inv.decl.fn(&inv.frame), limit)
	}
}

// runOrAbandon stops waiting for a command that ignores its Timeout, so that the
// rest of the close line still runs.
func (inv *invocation) runOrAbandon(ctx context.Context, limit *timeout) (Outcome, error) {
	result := make(chan error, 1)
	go func() {
		var err error
		returned := false
		defer func() {
			if !returned {
				err = newPanicError(recover())
			}
			result <- err
		}()
		err, returned = inv.decl.fn(&inv.frame), true
	}()
	select {
	case err := <-result:
		return inv.judge(ctx, err, limit)
	case <-time.After(time.Until(limit.deadline) + abandonAfter):
		limit.stop()
		return OutcomeTimeout, fmt.Errorf("%w, and was left running", limit.cause)
	}
}

// judge tells how a command ended that has returned err. ctx is the command's
// context without its Timeout.
func (inv *invocation) judge(ctx context.Context, err error, limit *timeout) (Outcome, error) {
	call := inv.at.call
	late, expired := limit.stop()
	outcome, err := classify(err)
	rank := inv.rankOf(outcome, err)
	// A Timeout holds although the caller's leaving had ended the context before it.
	if expired || late && (err == nil || rank > 0) && call.failed() == nil {
		// Dropping an optional command's answer would let a request past its refusal.
		if inv.decl.plan.Optional {
			inv.answer, inv.rank = err, rank
		}
		return OutcomeTimeout, limit.cause
	}
	// Once the run has failed no answer is given, and this one may only report the cancellation.
	if rank > 0 && (ctx.Err() == nil || call.failed() == nil) {
		inv.answer, inv.rank = err, rank
		return OutcomeOK, nil
	}
	if err == nil || call.line.stages[inv.stage].tolerant {
		return outcome, err
	}
	if ended, why := blameInterruption(ctx, outcome, err); why != nil {
		return ended, why
	}
	return outcome, err
}

// rankOf asks the transport whether err is an early answer.
func (inv *invocation) rankOf(outcome Outcome, err error) int {
	call := inv.at.call
	if err == nil || outcome == OutcomePanic || call.request == nil || call.request.Responder == nil || call.line.stages[inv.stage].tolerant {
		return 0
	}
	return call.request.Responder.Rank(inv.decl.plan, err)
}

func (inv *invocation) end(outcome Outcome, err error) {
	call, c := inv.at.call, inv.record
	end := mark{at: call.elapsed()}
	if inv.paused.Load() {
		end = call.markOf(inv)
	}
	c.End, c.Duration, c.Outcome, c.Err = end.at, mark{at: c.Begin}.until(end, noCut), outcome, err
	inv.outcome.Store(uint32(outcome))
	if err != nil && !inv.decl.plan.Optional && !call.line.stages[inv.stage].tolerant {
		call.fail(inv.error())
	}
}
