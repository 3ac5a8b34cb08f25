package metrics

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/lifecycle"
)

// lineSeries are the series of one line, bound once, so that a run finds them by
// position rather than by hashing labels.
type lineSeries struct {
	*Observer
	name     string
	duration boundHistogram
	failures failures
	stages   []stageSeries
	routes   routeTable
}

type stageSeries struct {
	duration   boundHistogram
	overBudget prometheus.Counter
	commands   []commandSeries
}

type commandSeries struct {
	duration boundHistogram
	blocking prometheus.Counter
	failures failures
}

// boundHistogram is a series that was made at once, or else is made when first used.
type boundHistogram struct {
	made     *histogram
	onDemand func() *histogram
}

func (b *boundHistogram) observe(d time.Duration, e exemplar) {
	h := b.made
	if h == nil {
		h = b.onDemand()
	}
	h.observe(d, e)
}

// failures has a counter for each outcome that is not ok.
type failures [lifecycle.OutcomeCanceled + 1]prometheus.Counter

func bindFailures(vec *prometheus.CounterVec, labels ...string) (f failures) {
	for o := lifecycle.OutcomeError; o <= lifecycle.OutcomeCanceled; o++ {
		f[o] = vec.WithLabelValues(append(slices.Clip(labels), o.String())...)
	}
	return f
}

func (f *failures) count(o lifecycle.Outcome) {
	if c := f[o]; c != nil {
		c.Inc()
	}
}

// Attach implements [lifecycle.Observer].
func (o *Observer) Attach(h *lifecycle.Hooks) {
	plan := h.Plan()
	bind := sync.OnceValue(func() *lineSeries { return o.bind(plan) })
	// A line without commands may never run, and then leaves no series.
	if len(plan.Stages) > 0 {
		bind()
		o.inFlight.watch(plan, h.InFlight())
	}
	h.OnLineEnd(func(rec *lifecycle.Record) { bind().lineEnded(rec) })
	h.OnEnd(func(rec *lifecycle.Record) { bind().ended(rec) })
}

func (o *Observer) bind(plan lifecycle.LinePlan) *lineSeries {
	name := string(plan.Line)
	// A server has the commands of the browser's lines but never runs them, and
	// a histogram is some twenty series.
	eager := plan.Line != lifecycle.LineSPA && plan.Line != lifecycle.LineAfterSPA
	bindHistogram := func(vec *histogramVec, labels ...string) boundHistogram {
		if eager {
			return boundHistogram{made: vec.with(labels...)}
		}
		return boundHistogram{onDemand: sync.OnceValue(func() *histogram { return vec.with(labels...) })}
	}

	l := &lineSeries{
		Observer: o, name: name, duration: bindHistogram(o.line, name), failures: bindFailures(o.lineFailures, name),
		stages: make([]stageSeries, len(plan.Stages)),
	}
	for _, vec := range []*prometheus.CounterVec{o.refused, o.cleanupFailures, o.backlogRejected, o.droppedSpans, o.causeOverflow} {
		vec.WithLabelValues(name)
	}
	for _, reason := range []lifecycle.KeepReason{lifecycle.KeepFailure, lifecycle.KeepStatus5xx, lifecycle.KeepBudget} {
		o.kept.WithLabelValues(name, string(reason))
	}
	for i, s := range plan.Stages {
		stage, series := string(s.Stage), &l.stages[i]
		series.overBudget = o.overBudget.WithLabelValues(name, stage)
		if !o.stageRoute {
			series.duration = bindHistogram(o.stage, name, stage)
		}
		if s.Budget > 0 {
			o.budget.WithLabelValues(name, stage).Set(s.Budget.Seconds())
		}
		for _, c := range s.Commands {
			labels := []string{name, stage, c.Module, c.Name}
			series.commands = append(series.commands, commandSeries{
				duration: bindHistogram(o.command, labels...),
				blocking: o.blocking.WithLabelValues(labels...),
				failures: bindFailures(o.commandFailures, labels...),
			})
		}
	}
	return l
}

func (l *lineSeries) lineEnded(rec *lifecycle.Record) {
	exemplar := l.exemplar(rec)
	l.duration.observe(rec.Duration, exemplar)
	l.failures.count(rec.Outcome)
	if rec.Served || rec.HTTP != nil {
		l.observeRequest(rec, exemplar)
	}
	if wasRejected(rec) {
		l.backlogRejected.WithLabelValues(l.name).Inc()
	}
	l.observeStages(rec, false, exemplar)
	l.countCause(rec, false)
}

// wasRejected tells a run that was turned away from one whose command passed on
// the ErrOverloaded of another run.
func wasRejected(rec *lifecycle.Record) bool {
	if rec.Err == nil {
		return false
	}
	e, ok := errors.AsType[*lifecycle.Error](rec.Err)
	return (!ok || e.Command == "") && errors.Is(rec.Err, lifecycle.ErrOverloaded)
}

func (l *lineSeries) ended(rec *lifecycle.Record) {
	if n := len(rec.Stages); n > 0 && rec.Stages[n-1].Stage == lifecycle.StageClear && rec.Stages[n-1].Outcome != lifecycle.OutcomeSkipped {
		l.observeStages(rec, true, l.exemplar(rec))
		l.countCause(rec, true)
	}
	if rec.CleanupErr != nil || rec.Cleanup.Outcome.Failed() {
		l.cleanupFailures.WithLabelValues(l.name).Inc()
	}
	if rec.DroppedSpans > 0 {
		l.droppedSpans.WithLabelValues(l.name).Add(float64(rec.DroppedSpans))
	}
	switch t := &rec.Trace; {
	case t.Refused:
		l.refused.WithLabelValues(l.name).Inc()
	case t.Kept && !t.Sampled:
		l.kept.WithLabelValues(l.name, string(t.KeepReason)).Inc()
	}
}

// observeStages counts clear, or all other stages.
func (l *lineSeries) observeStages(rec *lifecycle.Record, ofClear bool, exemplar exemplar) {
	chosen := func(s *lifecycle.StageRecord) bool { return (s.Stage == lifecycle.StageClear) == ofClear }
	for i := range rec.Stages {
		s, series := &rec.Stages[i], &l.stages[i]
		if s.Outcome == lifecycle.OutcomeSkipped || !chosen(s) {
			continue
		}
		if l.stageRoute {
			l.stage.with(l.name, string(s.Stage), rec.Route).observe(s.Duration, exemplar)
		} else {
			series.duration.observe(s.Duration, exemplar)
		}
		if s.OverBudget() {
			series.overBudget.Inc()
		}
		for k := range s.Commands {
			c := &s.Commands[k]
			if c.Outcome == lifecycle.OutcomeSkipped {
				continue
			}
			command := &series.commands[c.Index]
			command.duration.observe(c.Duration, exemplar)
			command.failures.count(c.Outcome)
			if k == s.Blocker {
				command.blocking.Add(s.Blocking.Seconds())
			}
		}
	}
	for i := range rec.Steps {
		step := &rec.Steps[i]
		if s := &rec.Stages[step.Stage]; chosen(s) {
			c := s.Commands[step.Command].Plan
			l.step.with(l.name, string(s.Stage), c.Module, c.Name, step.Name).observe(step.Duration, exemplar)
		}
	}
}

// exemplar returns none unless the run's trace can be found.
func (l *lineSeries) exemplar(rec *lifecycle.Record) exemplar {
	if !rec.Trace.Kept || l.noExemplars {
		return exemplar{}
	}
	return exemplar{trace: rec.Trace.ID, unixNano: time.Now().UnixNano()}
}
