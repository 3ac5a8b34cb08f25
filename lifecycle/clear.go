package lifecycle

import (
	"context"
	"fmt"
)

// hasClear reports whether the run has commands after its line.
func (call *Call) hasClear() bool {
	n := len(call.invocations)
	return n > 0 && call.invocations[n-1].stage == call.line.body && !call.skipClear
}

// needsClear reports whether anything is left to do after the line. If not, the
// run takes no further clean-ups.
func (call *Call) needsClear() bool {
	return call.hasClear() || call.line.name == LineClose || !call.values.closeIfIdle()
}

// clear runs the clear stage and then the clean-ups. Their context has the run's
// values, and ends only with the run.
func (call *Call) clear() {
	if !call.needsClear() {
		return
	}
	var ctx context.Context
	ctx, call.endClear = context.WithCancel(context.WithoutCancel(call.root.Context))
	// These are deferred because a command or a clean-up may call runtime.Goexit.
	defer call.decide()
	defer call.steps.seal(call, len(call.stages), noCut)
	defer call.cleanUp(ctx)
	if call.hasClear() {
		call.resetStage(call.line.body)
		call.clock = call.elapsed()
		call.runStage(ctx, call.line.body, nil)
	}
}

// cleanUp runs the run's clean-ups, and after the close line those of the singletons.
func (call *Call) cleanUp(ctx context.Context) {
	closing := call.line.name == LineClose
	if call.values.closeIfIdle() && (!closing || call.runner.singletons.closeIfIdle()) {
		return
	}
	timing := Timing{Begin: call.elapsed(), Outcome: OutcomeOK}
	call.position.enter(cleaningUp, timing.Begin)
	var failures error
	report := func(outcome Outcome, err error) {
		if failures = join(failures, err); !timing.Outcome.Failed() || outcome == OutcomePanic {
			timing.Outcome = outcome
		}
	}
	defer func() {
		timing.End = call.elapsed()
		timing.Duration = timing.End - timing.Begin
		if failures != nil {
			timing.Err = &Error{Line: call.line.name, Outcome: timing.Outcome, Err: fmt.Errorf("clean-up: %w", failures)}
		}
		call.rec.Cleanup, call.rec.CleanupErr, call.err = timing, timing.Err, join(call.err, timing.Err)
	}()
	ctx = &frame{Context: call.traceCleanup(ctx, timing.Begin), at: call.root.at}
	if closing {
		call.runner.hideSingletons()
		defer call.runner.singletons.close(ctx, report)
	}
	call.values.close(ctx, report)
}

func (call *Call) logClearFailure() {
	if call.err != nil {
		logFailure(&call.root, "stageline: clear failed", call.err, call.rec.Trace.ID)
	}
}

// finish ends the run and all its contexts, and shows the final record to the observers.
func (call *Call) finish() {
	call.commandCtx.end(context.Canceled, nil)
	call.values.endContexts()
	if call.endClear != nil {
		call.endClear()
	}
	if call.line.name == LineClose {
		call.runner.forgetSingletons()
	}
	// This comes last, so that a run is never neither in flight nor ended.
	defer func() {
		call.flight.remove()
		if call.finished.Store(true); !call.line.name.once() {
			call.runner.running.done()
		}
	}()
	call.publishEnd()
}

// awaitRuns waits for every run that has begun, but for those that ctx itself
// belongs to, which cannot end before their caller does.
func (r *Runner) awaitRuns(ctx context.Context) error {
	// Those are counted anew each time, since one may have left this goroutine behind.
	others := func() int64 {
		n := r.running.size.Load()
		for at := Current(ctx); at != nil; at = Current(at.call.root.Context) {
			if at.call.runner == r && !at.call.line.name.once() && !at.call.finished.Load() {
				n--
			}
		}
		return n
	}
	if r.running.waitUntil(ctx, func() bool { return others() <= 0 }) {
		return nil
	}
	outcome, cause := interruption(ctx)
	err := fmt.Errorf("gave up waiting for the end and the clear work of %d requests: %w", others(), cause)
	return &Error{Line: LineClose, Outcome: outcome, Err: err}
}
