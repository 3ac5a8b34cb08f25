package trace

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/codes"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/spandata"
)

// This file has the provider make a run's spans. Those of a sampled run start with
// their parts, so that span processors see them begin. Those of a kept run, and of
// one that a browser reported, are started when they are ended.

var kindOptions = [...]oteltrace.SpanStartOption{
	oteltrace.SpanKindServer:   oteltrace.WithSpanKind(oteltrace.SpanKindServer),
	oteltrace.SpanKindConsumer: oteltrace.WithSpanKind(oteltrace.SpanKindConsumer),
}

// providerState is what a run needs only if the provider makes its spans.
type providerState struct {
	stages []part // nil unless the run is live

	// A stage and its commands begin together and often end together. Sharing one
	// option among them, in a list that exists already, saves most allocations.
	stampedAt time.Duration
	stamp     oteltrace.SpanEventOption
	starting  [1]oteltrace.SpanStartOption
	ending    [1]oteltrace.SpanEndOption
}

func (t *runTracer) stamp(at time.Duration) oteltrace.SpanEventOption {
	if t.made == nil {
		t.made = new(providerState)
	}
	o := t.made
	if o.stamp == nil || o.stampedAt != at {
		o.stampedAt, o.stamp = at, oteltrace.WithTimestamp(t.rec.Start.Add(at))
	}
	return o.stamp
}

func (t *runTracer) startingAt(at time.Duration) []oteltrace.SpanStartOption {
	stamp := t.stamp(at)
	return append(t.made.starting[:0], stamp)
}

func (t *runTracer) endingAt(at time.Duration) []oteltrace.SpanEndOption {
	stamp := t.stamp(at)
	return append(t.made.ending[:0], stamp)
}

// startWithProvider starts the line's span, and reports whether it is sampled.
func (t *runTracer) startWithProvider() bool {
	ctx, span := t.startLine(outsideRuns(t.parent))
	t.spanContext = span.SpanContext()
	t.line.Context, t.line.Span, t.line.live = ctx, span, span.IsRecording()
	// A provider that does nothing passes the parent's ids on.
	t.untraced = !t.line.live && (!t.spanContext.IsValid() || t.spanContext.SpanID() == oteltrace.SpanContextFromContext(t.parent).SpanID())
	if t.live = t.line.live && t.spanContext.IsSampled(); t.live {
		t.made = &providerState{stages: make([]part, len(t.rec.Stages))}
	}
	return t.live
}

func (t *runTracer) startLine(ctx context.Context) (context.Context, oteltrace.Span) {
	room := borrow()
	defer room.giveBack()
	options := append(room.options[:0], oteltrace.WithTimestamp(t.rec.Start))
	if t.request != nil {
		options = append(options, kindOptions[t.kind()])
	}
	if attrs := t.appendStartAttrs(room.startAttrs[:0]); len(attrs) > 0 {
		options = append(options, oteltrace.WithAttributes(attrs...))
	}
	if t.link != nil {
		options = append(options, oteltrace.WithLinks(t.link[0]))
	}
	return t.tracer.Start(ctx, t.startName(), options...) //nolint:spancheck // The run ends it.
}

// goLive starts the provider's span for a part that no other goroutine has seen yet.
func (t *runTracer) goLive(p *part, name string, options ...oteltrace.SpanStartOption) {
	p.Context, p.Span = t.tracer.Start(p.Context, name, options...)
	p.id, p.live = p.Span.SpanContext().SpanID(), true
}

// replayContext is where the spans of a kept run are started.
func (t *runTracer) replayContext() context.Context {
	return replay.With(outsideRuns(t.parent), t.ticket)
}

// restartLine starts the line's span of a dropped run again, under the ids that its
// log lines and its callees have seen. It reports whether the sampler let it through.
func (t *runTracer) restartLine() bool {
	ctx := t.replayContext()
	if !oteltrace.SpanContextFromContext(ctx).IsValid() {
		// A parent with a trace id and no span id gives a root span in that trace.
		ctx = oteltrace.ContextWithSpanContext(ctx, t.spanContext.WithSpanID(oteltrace.SpanID{}))
	}
	t.ticket.SpanID = t.line.id
	_, span := t.startLine(ctx)
	if !span.IsRecording() || !span.SpanContext().IsSampled() {
		span.End()
		return false
	}
	t.line.Span = span
	return true
}

// endUnsampledLine ends a line's span that the sampler has had recorded only.
func (t *runTracer) endUnsampledLine() {
	room := borrow()
	defer room.giveBack()
	t.describeLine(room)
	t.end(t.line.Span, &room.span)
}

// endWithProvider ends the spans of one phase, and first starts those that are not live.
func (t *runTracer) endWithProvider(of phase) {
	room := borrow()
	defer room.giveBack()
	ctx := t.line.Context
	if t.ticket != nil {
		ctx = t.replayContext()
	}
	line := t.line.SpanContext()
	start := func(p *part, s *spandata.Span) {
		if p.Span == nil {
			if t.ticket != nil {
				t.ticket.SpanID = p.id
			}
			_, p.Span = t.tracer.Start(oteltrace.ContextWithSpanContext(ctx, line.WithSpanID(s.Parent)), s.Name, t.startingAt(s.Begin)...)
		}
	}
	t.describe(of, room, start, func(p *part, s *spandata.Span) { t.end(p.Span, s) })
}

func (t *runTracer) end(span oteltrace.Span, s *spandata.Span) {
	if s.Added != nil {
		s.Added.CopyTo(span, t.knowsLimits)
	}
	if s.FinalName != "" {
		span.SetName(s.FinalName)
	}
	span.SetAttributes(s.EndAttrs()...)
	for i := range s.Events {
		s.Events[i].AddTo(span)
	}
	if s.Failed {
		span.SetStatus(codes.Error, s.Message)
	}
	span.End(t.endingAt(s.End)...)
}
