package lifecycle

import (
	"context"
	"errors"
)

// runStages runs the stages before clear.
func (call *Call) runStages(handler func(context.Context) error) {
	for i := range call.line.body {
		if len(call.stages[i].Commands) == 0 {
			continue
		}
		if call.answered || call.line.name != LineClose && call.stopped(call.line.stages[i].name) {
			break
		}
		ctx := call.root.Context
		if call.commandCtx != nil {
			ctx = call.commandCtx
		}
		call.runStage(ctx, i, handler)
	}
	call.failIfAborted("")
}

// stopped reports whether the run may not go on, and records why. Only a run that
// serves no request stops merely because its context has ended.
func (call *Call) stopped(stage Stage) bool {
	if call.failIfAborted(stage) {
		return true
	}
	if call.request != nil {
		return false
	}
	outcome, err := interruption(call.commandCtx)
	if err != nil {
		call.fail(&Error{Line: call.line.name, Stage: stage, Outcome: outcome, Err: err})
	}
	return err != nil
}

// failIfAborted reports whether the run has failed, by an abort or otherwise.
func (call *Call) failIfAborted(stage Stage) bool {
	aborted, failed := call.aborted.Load(), call.failed() != nil
	if aborted != nil && !failed {
		call.fail(&Error{Line: call.line.name, Stage: stage, Outcome: OutcomeCanceled, Err: withCause(context.Canceled, *aborted)})
	}
	return failed || aborted != nil
}

// fail stores a failure and then cancels the commands, so that a sibling's
// cancellation is never taken for the root cause. The first failure is kept,
// except that a panic replaces a cancellation.
func (call *Call) fail(e *Error) {
	call.mu.Lock()
	if first := call.failed(); first == nil || first.Outcome == OutcomeCanceled && e.Outcome == OutcomePanic {
		call.failure.Store(e)
	}
	call.mu.Unlock()
	call.commandCtx.end(context.Canceled, e)
}

func (call *Call) failed() *Error { return call.failure.Load() }

// runStage runs the stage's commands in parallel, and then the answer if it is
// this stage's to give: that of a command, or else the handler's.
func (call *Call) runStage(ctx context.Context, i int, handler func(context.Context) error) {
	def, all := &call.line.stages[i], call.invocationsOf(i)
	s := &call.stages[i]
	s.Begin, s.End = call.clock, call.clock
	call.position.enter(i, call.clock)
	ctx = call.traceStage(ctx, i)
	defer call.endStage(i, all)

	commands := all
	if def.hasHandler {
		commands = all[:len(all)-1]
	}
	if len(commands) > 0 {
		call.runParallel(ctx, s, commands)
	}
	switch winner := bestAnswer(commands); {
	case winner == nil && !def.hasHandler:
	case call.stopped(def.name):
	case winner != nil:
		call.respond(winner, commands)
	default:
		call.handle(&all[len(all)-1], handler)
	}
}

// runParallel starts the commands together, and returns when all have ended.
func (call *Call) runParallel(ctx context.Context, s *StageRecord, commands []invocation) {
	// This is deferred because a command may end this goroutine with runtime.Goexit.
	defer func() {
		call.parallel.Wait()
		if len(commands) == 1 {
			call.clock = commands[0].record.End // no need to read the clock again
		} else {
			call.clock = call.elapsed()
		}
		s.End = call.clock
		s.settle()
	}()
	for k := range commands {
		inv := &commands[k]
		inv.begin(ctx, call.clock)
		// The last command runs on this goroutine, which would otherwise only wait.
		// An optional one may not, since the run has to survive its runtime.Goexit.
		if k == len(commands)-1 && !inv.decl.plan.Optional {
			inv.run()
		} else {
			call.parallel.Add(1)
			go inv.runInParallel()
		}
	}
}

func (call *Call) endStage(i int, commands []invocation) {
	call.position.leave()
	s, tolerant := &call.stages[i], call.line.stages[i].tolerant
	s.Outcome = OutcomeOK
	var failure *Error
	if !tolerant {
		if failure = call.failed(); failure == nil && call.callerCancelled != nil && call.callerCancelled.Stage == s.Stage {
			failure = call.callerCancelled
		}
		if failure != nil {
			s.Outcome, s.Err = failure.Outcome, failure
		}
	}
	for k := range commands {
		inv := &commands[k]
		switch c := inv.record; {
		case c.Err == nil:
		case tolerant && !inv.decl.plan.Optional:
			if !s.Outcome.Failed() {
				s.Outcome = c.Outcome
			}
			s.Err = join(s.Err, inv.error())
			call.err = join(call.err, inv.error())
		case c.Outcome == OutcomePanic && !inv.answers && (failure == nil || !errors.Is(failure, c.Err)):
			// No error will carry this stack to the caller.
			logFailure(&inv.frame, "stageline: a command panicked", inv.error(), call.rec.Trace.ID)
		}
	}
}

// endLine completes the record up to clear, and shows it to the observers.
func (call *Call) endLine(result *Result) {
	call.ended = true
	call.commandCtx.detach()
	if call.request != nil && (call.answer.command == nil || call.failed() != nil) {
		call.clock = call.elapsed() // the transport has answered by itself, after the last stage
	}
	call.mu.Lock()
	call.lineEnded.Store(true)
	cut := call.cut
	if call.endAnswer != nil {
		call.endAnswer(nil)
	}
	call.mu.Unlock()

	rec, body := &call.rec, call.stages[:call.line.body]
	rec.End, rec.Duration, rec.Outcome = call.clock, lineDuration(body, call.clock, cut), OutcomeOK
	for i := range body {
		if s := &body[i]; s.Err != nil && call.line.stages[i].tolerant {
			if !rec.Outcome.Failed() {
				rec.Outcome = s.Outcome
			}
			rec.Err = join(rec.Err, s.Err)
		}
	}
	if failure := call.lineFailure(); failure != nil {
		rec.Outcome, rec.Err = failure.Outcome, join(failure, rec.Err)
	}
	rec.Route, rec.ServerFault = call.route(result), result.ServerFault
	call.steps.seal(call, call.line.body, cut)
	if call.line.name == LineInit && rec.Outcome == OutcomeOK && call.done {
		call.runner.unfinishedInit.Store(nil)
		call.runner.ready.Store(true)
	}
	call.decide()
	call.publishLineEnd(result.Attrs)
}

func (call *Call) lineFailure() *Error {
	if failure := call.failed(); failure != nil {
		return failure
	}
	return call.callerCancelled
}

func (call *Call) lineErr() error {
	if failure := call.lineFailure(); failure != nil {
		return failure
	}
	return nil
}

func (call *Call) route(result *Result) string {
	switch {
	case result.Route != "":
		return call.runner.routes.Admit(result.Route)
	case call.request == nil:
		return call.actionRoute()
	case call.request.Route != "":
		return call.runner.routes.Admit(call.request.Route)
	}
	return ""
}
