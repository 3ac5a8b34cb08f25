// Package trace turns each run into OpenTelemetry spans: the line, its stages,
// their commands and their steps. Spans that a command starts are children of
// its span. A run that is not sampled starts the line's span only.
//
// A run that failed, answered 5xx or broke a budget is exported whole even when
// the sampler dropped it. That takes the sampler and the id generator of package
// exporters, which exporters.Setup installs.
//
// The package uses the OpenTelemetry API, and not the SDK.
package trace

import (
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	oteltrace "go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

const scopeName = "github.com/stageline/stageline/trace"

// Observer is a [lifecycle.Observer] that makes spans. A Runner takes only one.
type Observer struct {
	tracer     oteltrace.Tracer
	propagator propagation.TextMapPropagator
	keepRate   rate.Limit
	keepBurst  int
}

// Option changes how spans are made.
type Option func(*Observer)

// Propagator reads the caller's context from a request with p alone. The default
// is the global propagator, and then W3C headers if that has found nothing.
func Propagator(p propagation.TextMapPropagator) Option {
	return func(o *Observer) { o.propagator = p }
}

// KeepLimit bounds, for each line, how many slow or failed runs are exported
// although the sampler dropped them. The default is 10 a second, with bursts of
// 100. A burst of zero keeps none.
func KeepLimit(perSecond float64, burst int) Option {
	return func(o *Observer) { o.keepRate, o.keepBurst = rate.Limit(perSecond), burst }
}

// New returns an observer that makes spans with tp, or with the global provider
// if tp is nil.
func New(tp oteltrace.TracerProvider, opts ...Option) *Observer {
	if tp == nil {
		tp = otel.GetTracerProvider()
	}
	o := &Observer{tracer: tp.Tracer(scopeName), keepRate: 10, keepBurst: 100}
	for _, opt := range opts {
		if opt != nil {
			opt(o)
		}
	}
	return o
}

// lineTracer holds what is the same for every run of a line.
type lineTracer struct {
	*Observer
	name   string
	attr   attribute.KeyValue
	stages []stageAttrs
	keep   *rate.Limiter
}

// stageAttrs are the fixed attributes of a stage's span and of its commands'.
// Those of a command end with the usual outcome, so most runs use them as they are.
type stageAttrs struct {
	stage    []attribute.KeyValue
	commands [][]attribute.KeyValue
}

// Attach implements [lifecycle.Observer].
func (o *Observer) Attach(h *lifecycle.Hooks) {
	plan := h.Plan()
	l := &lineTracer{
		Observer: o, name: string(plan.Line), attr: keyLine.String(string(plan.Line)),
		keep: rate.NewLimiter(o.keepRate, o.keepBurst),
	}
	ok := outcomeAttr(lifecycle.OutcomeOK)
	for _, s := range plan.Stages {
		stage := keyStage.String(string(s.Stage))
		attrs := stageAttrs{stage: []attribute.KeyValue{l.attr, stage}}
		for _, c := range s.Commands {
			command := []attribute.KeyValue{l.attr, stage, keyCommand.String(c.Name)}
			if c.Module != "" {
				command = append(command, keyModule.String(c.Module))
			}
			attrs.commands = append(attrs.commands, append(command, ok))
		}
		l.stages = append(l.stages, attrs)
	}
	private.Of(h).SetTracer(l.start)
}
