// Package metrics turns each run into Prometheus series, all named lifecycle_*.
//
// Histograms are classic and native at once, and carry a trace_id exemplar only
// for a trace that was kept. Counters exist at zero before the first run, and no
// client can add series without bound.
package metrics

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/internal/register"
)

// Observer is a lifecycle.Observer that feeds a Prometheus registry. Any number
// of Runners may share one, and any number of Observers a registry.
type Observer struct {
	observerMethods
	config
	noExemplars bool

	line, stage, command, step, request *prometheus.HistogramVec

	lineFailures, commandFailures, overBudget, blocking, kept, refused *prometheus.CounterVec

	budget *prometheus.GaugeVec
	oldest *oldestRunning
}

type config struct {
	buckets    []float64
	stageRoute bool
}

// inside is an Observer as package exporters sees it, through package private.
type inside Observer

type observerMethods = private.Methods[*inside]

// DropExemplars is for a service whose traces go nowhere. Call it before Attach.
func (in *inside) DropExemplars() { in.noExemplars = true }

// Option changes the series.
type Option func(*config)

// Buckets sets the bounds of the classic buckets, in seconds. The default runs
// from 0.0001 to 60. On a shared registry, the first Observer's bounds win.
func Buckets(seconds ...float64) Option {
	return func(c *config) { c.buckets = slices.Clone(seconds) }
}

// StageRouteLabel adds a route label to the stage histogram, which multiplies
// its series by the number of routes.
func StageRouteLabel() Option { return func(c *config) { c.stageRoute = true } }

// New registers the series with reg, or takes over those that an earlier New
// registered there. Another collector under one of their names is an error.
func New(reg prometheus.Registerer, opts ...Option) (*Observer, error) {
	o := &Observer{config: config{
		buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60},
	}}
	o.observerMethods = private.New((*inside)(o))
	for _, opt := range opts {
		if opt != nil {
			opt(&o.config)
		}
	}
	if reg == nil {
		return nil, errors.New("stageline: metrics.New needs a registry, and got nil; prometheus.DefaultRegisterer is one")
	}
	for i, bound := range o.buckets {
		if math.IsNaN(bound) || i > 0 && bound <= o.buckets[i-1] {
			return nil, fmt.Errorf("stageline: the bounds of metrics.Buckets must rise, and %v do not", o.buckets)
		}
	}
	if len(o.buckets) == 0 {
		return nil, errors.New("stageline: metrics.Buckets needs at least one bound")
	}
	if err := o.register(&register.Batch{To: reg}); err != nil {
		return nil, err
	}
	return o, nil
}

func (o *Observer) register(b *register.Batch) error {
	histogram := func(name, help string, labels ...string) *prometheus.HistogramVec {
		return register.Add(b, name, prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: name, Help: help, Buckets: o.buckets,
			// No reset duration: a reset would wipe the classic buckets too.
			NativeHistogramBucketFactor: 1.1, NativeHistogramMaxBucketNumber: 160,
		}, labels))
	}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return register.Add(b, name, prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels))
	}
	stageLabels := []string{"line", "stage"}
	if o.stageRoute {
		stageLabels = append(stageLabels, "route")
	}

	o.line = histogram("lifecycle_line_duration_seconds", "Time that a line took, up to clear.", "line")
	o.stage = histogram("lifecycle_stage_duration_seconds", "Time that a stage took.", stageLabels...)
	o.command = histogram("lifecycle_command_duration_seconds", "Time that a command took.",
		"line", "stage", "module", "command")
	o.step = histogram("lifecycle_step_duration_seconds", "Time that a step took.",
		"line", "stage", "module", "command", "step")
	o.request = histogram("lifecycle_http_request_duration_seconds", "Time that a request took; for a stream, up to its first byte.",
		"http_request_method", "http_route", "http_response_status_code")

	o.lineFailures = counter("lifecycle_line_failures_total", "Runs that did not end ok.", "line", "outcome")
	o.commandFailures = counter("lifecycle_command_failures_total", "Commands that did not end ok.",
		"line", "stage", "module", "command", "outcome")
	o.overBudget = counter("lifecycle_stage_over_budget_total", "Stages that took longer than their budget.", "line", "stage")
	o.blocking = counter("lifecycle_command_blocking_seconds_total", "Time that stages would have saved had the command been instant.",
		"line", "stage", "module", "command")
	o.kept = counter("lifecycle_traces_kept_total", "Runs that were exported although the sampler dropped them.", "line", "reason")
	o.refused = counter("lifecycle_traces_refused_total", "Slow or failed runs that the rate limit kept from being exported.", "line")

	const budgetName = "lifecycle_stage_budget_seconds"
	o.budget = register.Add(b, budgetName, prometheus.NewGaugeVec(
		prometheus.GaugeOpts{Name: budgetName, Help: "Time that a stage may take."}, []string{"line", "stage"}))
	o.oldest = register.Add(b, oldestName, newOldestRunning())
	return b.Finish()
}
