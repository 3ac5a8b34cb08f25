// Package trace turns each run into OpenTelemetry spans: the line, its stages,
// their commands and their steps. Spans that a command starts are children of
// its span.
//
// A run that failed, answered with a server error or broke a budget is exported
// whole even when the sampler dropped it. So the span in a command's context is
// always recording, and other libraries' spans are collected into the run's record.
// Both take a provider from exporters.Setup or exporters.NewTracerProvider.
//
// The package uses the OpenTelemetry API, and not the SDK.
package trace

import (
	"context"
	"sync/atomic"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	oteltrace "go.opentelemetry.io/otel/trace"
	"golang.org/x/time/rate"

	"github.com/stageline/stageline/internal/encoded"
	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/spandata"
	"github.com/stageline/stageline/lifecycle"
)

// Observer is a [lifecycle.Observer] that makes spans. A Runner takes only one.
type Observer struct {
	observerMethods
	provider   oteltrace.TracerProvider
	tracer     oteltrace.Tracer
	propagator propagation.TextMapPropagator
	keepRate   rate.Limit
	keepBurst  int

	// limits bound what is set on a span that is not the provider's own.
	limits      spandata.Limits
	knowsLimits bool         // whether they are the provider's
	direct      *directRoute // nil where the provider makes the spans

	sharedKiB atomic.Int64  // how much of maxSharedKiB the runs in flight hold
	lastOuter atomic.Uint64 // see outlivesRequests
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
	o := &Observer{provider: tp, tracer: tp.Tracer(replay.Scope), keepRate: 10, keepBurst: 100, limits: spandata.DefaultLimits()}
	o.observerMethods = private.New((*privateObserver)(o))
	for _, opt := range opts {
		if opt != nil {
			opt(o)
		}
	}
	return o
}

// privateObserver has the methods that package exporters calls before the first run.
type privateObserver Observer

type observerMethods = private.Methods[*privateObserver]

// SetLimits tells the observer the span limits of its provider.
func (p *privateObserver) SetLimits(limits spandata.Limits) { p.limits, p.knowsLimits = limits, true }

// EncodeTo has the spans of runs encoded from their records and given to sink,
// which may be nil, instead of being made by the provider. sample stands in for the
// provider's sampler, and keeps says whether a dropped run may be kept.
func (p *privateObserver) EncodeTo(sink encoded.Sink, sample func(parent context.Context, id oteltrace.TraceID) bool, keeps bool) {
	p.direct = &directRoute{sink: sink, sample: sample, keeps: keeps}
}

// lineTracer holds what is the same for every run of a line.
type lineTracer struct {
	*Observer
	name  string
	attrs fixedAttrs
	plan  []stageAttrs
	keep  *rate.Limiter
}

type stageAttrs struct {
	stage    fixedAttrs
	commands []fixedAttrs
}

// fixedAttrs say which part of a line a span is for.
type fixedAttrs struct {
	plain *spandata.Fixed
	ok    *spandata.Fixed // with the usual outcome
}

func newFixedAttrs(attrs ...attribute.KeyValue) fixedAttrs {
	plain := spandata.NewFixed(attrs...)
	return fixedAttrs{plain: plain, ok: spandata.NewFixed(append(plain.Attrs, outcomeAttr(lifecycle.OutcomeOK))...)}
}

// Attach implements [lifecycle.Observer].
func (o *Observer) Attach(h *lifecycle.Hooks) {
	plan := h.Plan()
	line := keyLine.String(string(plan.Line))
	l := &lineTracer{Observer: o, name: string(plan.Line), attrs: newFixedAttrs(line), keep: rate.NewLimiter(o.keepRate, o.keepBurst)}
	for _, s := range plan.Stages {
		stage := keyStage.String(string(s.Stage))
		attrs := stageAttrs{stage: newFixedAttrs(line, stage)}
		for _, c := range s.Commands {
			command := []attribute.KeyValue{line, stage, keyCommand.String(c.Name)}
			if c.Module != "" {
				command = append(command, keyModule.String(c.Module))
			}
			attrs.commands = append(attrs.commands, newFixedAttrs(command...))
		}
		l.plan = append(l.plan, attrs)
	}
	private.Of(h).SetTracer(l.start)
}
