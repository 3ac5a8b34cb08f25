package metrics

import (
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/lifecycle"
)

// exemplarsPerSecond bounds the exemplars of ordinary sampled runs. One costs
// several observations, and a scrape takes only the latest of each bucket.
const exemplarsPerSecond = 100

// lineSeries are the series of one line, bound once, so that a run finds them by
// position rather than by hashing labels.
type lineSeries struct {
	*Observer
	name     string
	duration histogram
	failures failures
	stages   []stageSeries

	exemplarSecond, exemplarCount atomic.Int64
}

type stageSeries struct {
	duration   histogram
	overBudget prometheus.Counter
	commands   []commandSeries
}

type commandSeries struct {
	duration histogram
	blocking prometheus.Counter
	failures failures
}

// histogram returns its series, and makes it on the first call.
type histogram func() prometheus.Observer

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
		o.oldest.watch(plan, h.InFlight())
	}
	h.OnLineEnd(func(rec *lifecycle.Record) { bind().lineEnded(rec) })
	h.OnEnd(func(rec *lifecycle.Record) { bind().ended(rec) })
}

func (o *Observer) bind(plan lifecycle.LinePlan) *lineSeries {
	name := string(plan.Line)
	// A server has the commands of the browser's lines but never runs them, and
	// a histogram is some twenty series.
	eager := plan.Line != lifecycle.LineSPA && plan.Line != lifecycle.LineAfterSPA
	bindHistogram := func(vec *prometheus.HistogramVec, labels ...string) histogram {
		if !eager {
			return sync.OnceValue(func() prometheus.Observer { return vec.WithLabelValues(labels...) })
		}
		series := vec.WithLabelValues(labels...)
		return func() prometheus.Observer { return series }
	}

	l := &lineSeries{
		Observer: o, name: name, duration: bindHistogram(o.line, name), failures: bindFailures(o.lineFailures, name),
		stages: make([]stageSeries, len(plan.Stages)),
	}
	o.refused.WithLabelValues(name)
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
	observe(l.duration(), rec.Duration, exemplar)
	l.failures.count(rec.Outcome)
	if h := rec.HTTP; h != nil {
		observe(l.request.WithLabelValues(h.Method, rec.Route, statusLabel(h.Status)), rec.Duration, exemplar)
	}
	l.observeStages(rec, false, exemplar)
}

func (l *lineSeries) ended(rec *lifecycle.Record) {
	if n := len(rec.Stages); n > 0 && rec.Stages[n-1].Stage == lifecycle.StageClear && rec.Stages[n-1].Outcome != lifecycle.OutcomeSkipped {
		l.observeStages(rec, true, l.exemplar(rec))
	}
	switch t := &rec.Trace; {
	case t.Refused:
		l.refused.WithLabelValues(l.name).Inc()
	case t.Kept && !t.Sampled:
		l.kept.WithLabelValues(l.name, string(t.KeepReason)).Inc()
	}
}

// observeStages counts clear, or all other stages.
func (l *lineSeries) observeStages(rec *lifecycle.Record, ofClear bool, exemplar prometheus.Labels) {
	chosen := func(s *lifecycle.StageRecord) bool { return (s.Stage == lifecycle.StageClear) == ofClear }
	for i := range rec.Stages {
		s, series := &rec.Stages[i], &l.stages[i]
		if s.Outcome == lifecycle.OutcomeSkipped || !chosen(s) {
			continue
		}
		if l.stageRoute {
			observe(l.stage.WithLabelValues(l.name, string(s.Stage), rec.Route), s.Duration, exemplar)
		} else {
			observe(series.duration(), s.Duration, exemplar)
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
			observe(command.duration(), c.Duration, exemplar)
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
			observe(l.step.WithLabelValues(l.name, string(s.Stage), c.Module, c.Name, step.Name), step.Duration, exemplar)
		}
	}
}

// exemplar is nil unless the trace can be found. A slow or failed run always
// gets one, since those are the ones that people follow.
func (l *lineSeries) exemplar(rec *lifecycle.Record) prometheus.Labels {
	if !rec.Trace.Kept || l.noExemplars {
		return nil
	}
	if rec.Trace.KeepReason == "" {
		second := rec.Start.Add(rec.End).Unix()
		if seen := l.exemplarSecond.Load(); seen != second && l.exemplarSecond.CompareAndSwap(seen, second) {
			l.exemplarCount.Store(0)
		}
		if l.exemplarCount.Load() >= exemplarsPerSecond {
			return nil
		}
		l.exemplarCount.Add(1)
	}
	return prometheus.Labels{"trace_id": rec.Trace.ID.String()}
}

func observe(series prometheus.Observer, d time.Duration, exemplar prometheus.Labels) {
	if exemplar != nil {
		if e, ok := series.(prometheus.ExemplarObserver); ok {
			e.ObserveWithExemplar(d.Seconds(), exemplar)
			return
		}
	}
	series.Observe(d.Seconds())
}

var statusLabels = func() (labels [600]string) {
	for status := range labels {
		labels[status] = strconv.Itoa(status)
	}
	return labels
}()

func statusLabel(status int) string {
	if status < len(statusLabels) {
		return statusLabels[status]
	}
	return strconv.Itoa(status)
}
