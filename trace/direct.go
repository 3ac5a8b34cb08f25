package trace

import (
	"context"

	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/encoded"
	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/spandata"
)

// directRoute takes spans from the record to the export queue without the SDK.
type directRoute struct {
	sink   encoded.Sink // nil without an exporter
	sample func(parent context.Context, id oteltrace.TraceID) bool
	keeps  bool
}

// startDirect gives the run its ids as the SDK would, and reports whether it is sampled.
func (t *runTracer) startDirect() bool {
	parent := oteltrace.SpanContextFromContext(t.parent)
	id := parent.TraceID()
	if !id.IsValid() {
		high, low := newSpanID(), newSpanID()
		copy(id[:], high[:])
		copy(id[len(high):], low[:])
	}
	sampled := t.direct.sample(t.parent, id)
	t.spanContext = oteltrace.NewSpanContext(oteltrace.SpanContextConfig{
		TraceID: id, SpanID: newSpanID(), TraceFlags: parent.TraceFlags().WithSampled(sampled), TraceState: parent.TraceState(),
	})
	return sampled
}

// leavesEncodedTrace reports whether a sampled run has moved on to another trace in ctx.
// The provider makes the span of a step there, since only the run's own trace is encoded.
func (t *runTracer) leavesEncodedTrace(ctx context.Context) bool {
	return t.direct != nil && t.direct.sink != nil && t.spanContext.IsSampled() &&
		oteltrace.SpanContextFromContext(ctx).TraceID() != t.spanContext.TraceID()
}

// encode queues the spans of one phase.
func (t *runTracer) encode(of phase) {
	if t.direct.sink == nil {
		return
	}
	room := borrow()
	defer room.giveBack()
	out := &room.encoder
	out.Reset(&t.limits, t.spanContext.WithTraceFlags(t.spanContext.TraceFlags().WithSampled(true)), t.rec.Start)
	t.describe(of, room, func(*part, *spandata.Span) {}, func(p *part, s *spandata.Span) {
		if p.live {
			t.end(p.Span, s)
		} else {
			out.Add(s)
		}
	})
	t.direct.sink.Add(encoded.Scope{Name: replay.Scope}, out.Bytes, out.Count)
}
