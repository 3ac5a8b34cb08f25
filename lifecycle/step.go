package lifecycle

import (
	"context"
	"errors"
	"sync"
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
	f := frameOf(ctx)
	if f == nil || f.at.run == nil || f.at.stage < 0 {
		return fn(ctx)
	}
	r := f.at.run
	s := r.steps.begin(ctx, f, f.at.slot().decl.stepNames.Admit(name))
	if s == nil {
		return fn(ctx)
	}

	outcome, cause := OutcomePanic, error(nil) // stands unless fn returns
	defer func() { r.steps.end(s, r.elapsed(), outcome, cause) }()
	err := fn(&s.frame)
	if outcome = outcomeOf(err); outcome != OutcomeOK {
		cause = err
		if ended, why := interruption(ctx); why != nil && outcome != OutcomePanic {
			outcome = ended
		}
	}
	return err
}

type step struct {
	frame
	index int
	rec   StepRecord
}

// stepLog holds a run's steps apart from its record, because a goroutine that
// a command left behind may begin or end one at any time.
type stepLog struct {
	mu      sync.Mutex
	steps   []*step
	dropped int
	sealed  int // stages before this index take no more steps
}

func (l *stepLog) begin(ctx context.Context, in *frame, name string) *step {
	l.mu.Lock()
	defer l.mu.Unlock()
	if in.at.stage < l.sealed {
		return nil
	}
	if len(l.steps) >= maxStepsPerRun {
		l.dropped++
		return nil
	}
	r := in.at.run
	s := &step{index: len(l.steps), rec: StepRecord{Name: name, Stage: in.at.stage, Command: in.at.command, Parent: -1}}
	if in.step != nil {
		s.rec.Parent = in.step.index
	}
	s.rec.Begin = r.elapsed()
	// Under the lock, so that the tracer sees steps in the record's order.
	s.frame = frame{Context: r.traceStep(ctx, &s.rec), at: in.at, step: s, build: in.build}
	l.steps = append(l.steps, s)
	return s
}

func (l *stepLog) end(s *step, at time.Duration, outcome Outcome, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.rec.End, s.rec.Outcome, s.rec.Err = at, outcome, err
}

// appendTo adds the steps that list lacks. One that still runs ends at now.
func (l *stepLog) appendTo(list []StepRecord, now, cut time.Duration) []StepRecord {
	for _, s := range l.steps[len(list):] {
		rec := s.rec
		if rec.Outcome == OutcomeSkipped {
			rec.End, rec.Outcome, rec.Err = max(now, rec.Begin), OutcomeCanceled, errStepOutlived
		}
		rec.count(cut)
		list = append(list, rec)
	}
	return list
}

// seal moves the steps of the stages before upTo into the record.
func (l *stepLog) seal(r *run, upTo int, cut time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sealed = upTo
	r.rec.Steps, r.rec.DroppedSteps = l.appendTo(r.rec.Steps, r.clock, cut), l.dropped
}
