package lifecycle

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxStepNames   = 200  // distinct, for each command
	maxStepsPerRun = 1000 // measured
)

var errStepOutlived = errors.New("the step was still running when its run ended")

// Step times fn as a named piece of the command or wrapped handler that ctx
// belongs to: it gets a span, a histogram and a Server-Timing entry. Steps may
// nest and run in parallel. Step returns fn's error and lets its panic through;
// outside a command it just calls fn.
//
// Names become label values, so use constants. Past 200 distinct names in one
// command, new ones are recorded as "_OTHER"; past 1,000 steps in one run, fn
// runs unmeasured.
func Step(ctx context.Context, name string, fn func(context.Context) error) error {
	return runStep(ctx, name, func(ctx context.Context, _ *step) error { return fn(ctx) })
}

// runStep gives fn a nil step if it runs unmeasured.
func runStep(ctx context.Context, name string, fn func(context.Context, *step) error) error {
	f := frameOf(ctx)
	if f == nil || f.at.command == nil {
		return fn(ctx, nil)
	}
	call, inv := f.at.call, f.at.command
	s := call.steps.open().begin(ctx, f, inv.decl.stepNames.Admit(name))
	if s == nil {
		return fn(ctx, nil)
	}

	outcome, cause := OutcomePanic, error(nil) // stands unless fn returns
	defer func() { call.steps.open().end(s, outcome, cause) }()
	err := fn(&s.frame, s)
	outcome, cause = classify(err)
	switch {
	case err == nil:
	case inv.rankOf(outcome, cause) > 0:
		outcome, cause = OutcomeOK, nil
	default:
		outcome, _ = blameInterruption(ctx, outcome, cause)
	}
	return err
}

// step is a step that has begun. Its log's mutex guards all but frame and index.
type step struct {
	frame
	index int
	rec   StepRecord
	times stepTimes
	// passesPanic means that code which the step excludes has panicked.
	passesPanic bool
}

// exclude calls fn, and leaves its time and its panic out of the step's. s may be nil.
func (s *step) exclude(fn func()) {
	if s == nil {
		fn()
		return
	}
	call := s.at.call
	log := call.steps.open()
	log.mu.Lock()
	i := len(s.times.excluded)
	s.times.excluded = append(s.times.excluded, interval{call.markOf(s.at.command), noCut})
	log.mu.Unlock()
	returned := false
	defer func() {
		log.mu.Lock()
		defer log.mu.Unlock()
		s.times.excluded[i].end, s.passesPanic = call.markOf(s.at.command), !returned
	}()
	fn()
	returned = true
}

// stepLog holds a run's steps apart from its record, because a goroutine that
// a command left behind may begin or end one at any time.
type stepLog struct {
	mu       sync.Mutex
	steps    []*step
	dropped  int
	recorded []StepRecord // the steps of the stages that are sealed
}

// lazyStepLog makes the log only when it is needed, since most runs have no step.
type lazyStepLog struct {
	log    atomic.Pointer[stepLog]
	sealed atomic.Int64 // stages before this index take no more steps
}

func (s *lazyStepLog) open() *stepLog {
	if s.log.Load() == nil {
		s.log.CompareAndSwap(nil, new(stepLog))
	}
	return s.log.Load()
}

func (l *stepLog) begin(ctx context.Context, in *frame, name string) *step {
	call, inv := in.at.call, in.at.command
	l.mu.Lock()
	defer l.mu.Unlock()
	if int64(inv.stage) < call.steps.sealed.Load() {
		return nil
	}
	if len(l.steps) >= maxStepsPerRun {
		l.dropped++
		return nil
	}
	s := &step{index: len(l.steps), rec: StepRecord{Name: name, Stage: inv.stage, Command: inv.index, Parent: -1}}
	if in.step != nil {
		s.rec.Parent = in.step.index
	}
	s.times.begin = call.markOf(inv)
	s.rec.Begin = s.times.begin.at
	// The lock is still held, so that the tracer sees steps in the record's order.
	s.frame = frame{Context: call.traceStep(ctx, &s.rec), at: in.at, step: s, build: in.build}
	l.steps = append(l.steps, s)
	return s
}

func (l *stepLog) end(s *step, outcome Outcome, err error) {
	end := s.at.call.markOf(s.at.command)
	l.mu.Lock()
	defer l.mu.Unlock()
	if outcome == OutcomePanic && s.passesPanic {
		outcome = OutcomeOK
	}
	s.times.end, s.rec.End, s.rec.Outcome, s.rec.Err = end, end.at, outcome, err
}

// records returns the steps that have not been sealed, appended to those that
// have. One that still runs ends at now.
func (l *stepLog) records(call *Call, now time.Duration, cut mark) []StepRecord {
	first := len(l.recorded)
	if first == len(l.steps) {
		return l.recorded
	}
	list := slices.Grow(slices.Clip(l.recorded), len(l.steps)-first)
	times := make([]stepTimes, 0, len(l.steps)-first)
	for _, s := range l.steps[first:] {
		rec, t := s.rec, s.times
		if rec.Outcome == OutcomeSkipped {
			rec.End, rec.Outcome, rec.Err = max(now, rec.Begin), OutcomeCanceled, errStepOutlived
			call.mu.Lock()
			t.end = s.at.command.mark(rec.End)
			call.mu.Unlock()
		}
		list, times = append(list, rec), append(times, t)
	}
	measureSteps(list[first:], times, first, cut)
	return list
}

func (s *lazyStepLog) snapshot(call *Call, now time.Duration, cut mark) []StepRecord {
	l := s.log.Load()
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.records(call, now, cut)
}

// seal moves the steps of the stages before upTo into the record.
func (s *lazyStepLog) seal(call *Call, upTo int, cut mark) {
	// This comes first, so that a step whose log is not seen here finds its stage sealed.
	s.sealed.Store(int64(upTo))
	l := s.log.Load()
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.recorded = l.records(call, call.clock, cut)
	call.rec.Steps, call.rec.DroppedSteps = l.recorded, l.dropped
}
