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

// encode queues the spans of one phase.
func (t *runTracer) encode(of phase) {
	if t.direct.sink == nil {
		return
	}
	room := borrow()
	defer room.giveBack()
	out := &room.encoder
	out.Reset(&t.limits, t.spanContext.WithTraceFlags(t.spanContext.TraceFlags().WithSampled(true)), t.rec.Start)
	t.describe(of, room, func(*part, *spandata.Span) {}, func(_ *part, s *spandata.Span) { out.Add(s) })
	t.direct.sink.Add(encoded.Scope{Name: replay.Scope}, out.Bytes, out.Count)
}
