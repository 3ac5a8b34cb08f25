// Package metrics turns each run into Prometheus series, named lifecycle_*.
//
// Histograms are classic and native at once, and carry a trace_id exemplar only
// for a trace that was kept. No client can add series without bound.
//
// Counters exist at zero before the first run, so that PromQL's rate misses
// nothing. Those with a route label cannot: they appear with their first count.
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

	line, stage, command, step, request, call *histogramVec
	// standard is nil without [StandardHTTPDuration].
	standard *histogramVec

	lineFailures, commandFailures, overBudget, blocking, kept, refused *prometheus.CounterVec
	cleanupFailures, backlogRejected, droppedSpans, causeOverflow      *prometheus.CounterVec
	requests, faults, slowRequests, slowSeconds                        *prometheus.CounterVec

	causes   *causeCounters
	budget   *prometheus.GaugeVec
	inFlight *inFlight
}

type config struct {
	buckets      []float64
	stageRoute   bool
	standardHTTP bool
}

// privateObserver has the methods that package exporters reaches through package private.
type privateObserver Observer

type observerMethods = private.Methods[*privateObserver]

// DropExemplars is for a service whose traces go nowhere. Call it before Attach.
func (o *privateObserver) DropExemplars() { o.noExemplars = true }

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

// StandardHTTPDuration adds http_server_request_duration_seconds, with the labels
// and buckets of OpenTelemetry's HTTP conventions, for dashboards that were made
// for otelhttp. Like otelhttp's, it counts a request's whole time, streams and
// waits for the client included. Leave it out while otelhttp feeds the registry.
func StandardHTTPDuration() Option { return func(c *config) { c.standardHTTP = true } }

// New registers the series with reg, or takes over those that an earlier New
// registered there. Another collector under one of their names is an error.
func New(reg prometheus.Registerer, opts ...Option) (*Observer, error) {
	o := &Observer{config: config{
		buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60},
	}}
	o.observerMethods = private.New((*privateObserver)(o))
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
	if last := len(o.buckets) - 1; math.IsInf(o.buckets[last], 1) {
		o.buckets = o.buckets[:last] // Every histogram has that bucket.
	}
	if err := o.register(&register.Batch{To: reg}); err != nil {
		return nil, err
	}
	return o, nil
}

func (o *Observer) register(b *register.Batch) error {
	histogram := func(name, help string, labels ...string) *histogramVec {
		return register.Add(b, name, newHistogramVec(name, help, o.buckets, true, labels...))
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
	o.call = histogram("lifecycle_rpc_call_duration_seconds", "Time that a gRPC call took; for a stream, up to its first message.",
		"rpc_method", "rpc_status_code")
	if o.standardHTTP {
		o.standard = register.Add(b, standardName, newStandardDuration())
	}

	o.lineFailures = counter("lifecycle_line_failures_total", "Runs that did not end ok.", "line", "outcome")
	o.commandFailures = counter("lifecycle_command_failures_total", "Commands that did not end ok.",
		"line", "stage", "module", "command", "outcome")
	o.overBudget = counter("lifecycle_stage_over_budget_total", "Stages that took longer than their budget.", "line", "stage")
	o.blocking = counter("lifecycle_command_blocking_seconds_total", "Time that stages would have saved had the command been instant.",
		"line", "stage", "module", "command")
	o.kept = counter("lifecycle_traces_kept_total", "Runs that were exported although the sampler dropped them.", "line", "reason")
	o.refused = counter("lifecycle_traces_refused_total", "Slow or failed runs that the rate limit kept from being exported.", "line")
	o.cleanupFailures = counter("lifecycle_cleanup_failures_total", "Runs with a clean-up that failed.", "line")
	o.backlogRejected = counter("lifecycle_backlog_rejected_total", "Requests that were turned away because the clear backlog was stuck.", "line")
	o.droppedSpans = counter("lifecycle_library_spans_dropped_total", "Spans of other libraries that were past the limit of a run's record.", "line")
	o.causeOverflow = counter("lifecycle_cause_overflow_total", "Slow runs whose cause was counted as _OTHER, for lack of room.", "line")

	o.requests = counter("lifecycle_requests_total", "Requests that were served, over any protocol.", "line", "route")
	o.faults = counter("lifecycle_request_faults_total", "Requests that failed through the server's fault.",
		"line", "route", "error_type", "module", "command")
	o.slowRequests = counter("lifecycle_request_over_budget_total", "Requests in which a stage before clear broke its budget.", "line", "route")
	o.slowSeconds = counter("lifecycle_request_over_budget_seconds_total", "Time by which the stages of requests overran their budgets.",
		"line", "route")
	o.causes = register.Add(b, causesName, newCauseCounters())

	const budgetName = "lifecycle_stage_budget_seconds"
	o.budget = register.Add(b, budgetName, prometheus.NewGaugeVec(
		prometheus.GaugeOpts{Name: budgetName, Help: "Time that a stage may take."}, []string{"line", "stage"}))
	o.inFlight = register.Add(b, oldestName+" or lifecycle_backlog_*", newInFlight())
	return b.Finish()
}
