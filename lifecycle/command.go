package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/host"
)

// slot is one command of one run. It is also that command's context, so that
// starting a command allocates none.
type slot struct {
	frame
	decl   *commandDecl
	answer host.Answer
	done   atomic.Bool
}

func (s *slot) record() *CommandRecord {
	return &s.at.run.rec.Stages[s.at.stage].Commands[s.at.command]
}

func (s *slot) error() *Error {
	c := s.record()
	return &Error{
		Line: s.at.Line(), Stage: s.at.Stage(), Module: c.Plan.Module, Command: c.Plan.Name,
		Outcome: c.Outcome, Err: c.Err,
	}
}

// begin is called on the run's goroutine, whose stack has already grown to what
// starting a span needs.
func (s *slot) begin(ctx context.Context, at time.Duration) {
	s.record().Begin = at
	s.Context = s.at.run.traceCommand(ctx, s.at.stage, s.at.command)
}

func (s *slot) runParallel() {
	defer s.at.run.parallel.Done()
	s.run()
}

func (s *slot) run() {
	var limit *timeout
	if d := s.decl.plan.Timeout; d > 0 {
		limit = newTimeout(s.Context, d)
		s.Context = limit
	}

	outcome, err := OutcomeSkipped, error(nil)
	defer func() {
		if outcome == OutcomeSkipped { // fn did not return
			_ = limit.stop() // the panic is the worse news
			outcome, err = OutcomePanic, newPanicError(recover())
		}
		s.end(outcome, err)
	}()
	// Judged before the deferred call, since an error's own methods may panic.
	outcome, err = s.judge(s.decl.fn(&s.frame), limit)
}

func (s *slot) judge(err error, limit *timeout) (Outcome, error) {
	if expired := limit.stop(); expired != nil {
		return OutcomeTimeout, expired
	}
	if err == nil {
		return OutcomeOK, nil
	}
	outcome := outcomeOf(err)
	r := s.at.run
	switch {
	case outcome == OutcomeOK && (r.line.stages[s.at.stage].tolerant || r.line.init):
		return OutcomeError, fmt.Errorf("stage %q has no request to answer", s.at.Stage())
	case outcome == OutcomeOK:
		s.answer, _ = errors.AsType[host.Answer](err)
		return OutcomeOK, nil
	case outcome == OutcomePanic || r.line.stages[s.at.stage].tolerant:
		return outcome, err
	}
	// Drivers report a cancellation in words of their own, so whatever comes
	// back from a run that is already over is put down to that.
	if outcome, cause := r.interruption(); cause != nil {
		return outcome, cause
	}
	return outcome, err
}

// outcomeOf tells from a returned error alone how a piece of work ended.
func outcomeOf(err error) Outcome {
	if err == nil {
		return OutcomeOK
	}
	if _, ok := errors.AsType[*PanicError](err); ok {
		return OutcomePanic
	}
	if _, ok := errors.AsType[host.Answer](err); ok {
		return OutcomeOK
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return OutcomeTimeout
	}
	return OutcomeError
}

func (s *slot) end(outcome Outcome, err error) {
	r, c := s.at.run, s.record()
	c.End, c.Outcome, c.Err = r.elapsed(), outcome, err
	s.done.Store(true)
	if err != nil && !c.Plan.Optional && !r.line.stages[s.at.stage].tolerant {
		r.fail(s.error())
	}
}

// timeout is a deadline that is lifted when the command returns in time, since
// what the command opened with its context must stay usable for the whole run.
type timeout struct {
	context.Context
	limit    time.Duration
	deadline time.Time
	timer    *time.Timer
	cancel   context.CancelCauseFunc
	lifted   atomic.Bool
}

// timeoutError is the cause with which a timeout cancels.
type timeoutError struct{ of *timeout }

func (e timeoutError) Error() string { return fmt.Sprintf("timed out after %v", e.of.limit) }
func (timeoutError) Unwrap() error   { return context.DeadlineExceeded }

func newTimeout(parent context.Context, d time.Duration) *timeout {
	t := &timeout{limit: d, deadline: time.Now().Add(d)}
	t.Context, t.cancel = context.WithCancelCause(parent)
	t.timer = time.AfterFunc(d, func() { t.cancel(timeoutError{t}) })
	return t
}

func (t *timeout) Deadline() (time.Time, bool) {
	if outer, ok := t.Context.Deadline(); t.lifted.Load() || ok && outer.Before(t.deadline) {
		return outer, ok
	}
	return t.deadline, true
}

func (t *timeout) Err() error {
	err := t.Context.Err()
	if err != nil && t.fired() {
		return context.DeadlineExceeded
	}
	return err
}

func (t *timeout) fired() bool {
	return context.Cause(t.Context) == error(timeoutError{t}) //nolint:errorlint // Identity: this very timeout.
}

// stop lifts the deadline, and returns an error if it had passed before the
// run was cancelled. It asks the clock, because a dialer that was given the
// deadline may give up a moment before the timer fires.
func (t *timeout) stop() error {
	if t == nil {
		return nil
	}
	if t.timer.Stop() && time.Now().Before(t.deadline) {
		t.lifted.Store(true)
		return nil
	}
	t.cancel(timeoutError{t})
	if !t.fired() {
		return nil
	}
	return timeoutError{t}
}
