package spandata

import (
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// maxPadding bounds the work of repeating a count of drops.
const maxPadding = 1024

// Padded returns attrs with n invalid attributes after them. The SDK has no way to
// set a count of dropped attributes but to drop as many again.
func Padded(attrs []attribute.KeyValue, n int) []attribute.KeyValue {
	return append(slices.Clip(attrs), make([]attribute.KeyValue, min(n, maxPadding))...)
}

// CopyTo sets c on a span that is recording. sameLimits says that the span has the
// limits that c was held to. Blank events and links then stand in for those that c
// dropped, and the span drops and counts them in turn.
func (c *Content) CopyTo(span trace.Span, sameLimits bool) {
	if c.Renamed {
		span.SetName(c.Name)
	}
	span.SetAttributes(Padded(c.Attrs, c.DroppedAttrs)...)
	if sameLimits {
		for range min(c.DroppedEvents, maxPadding) {
			span.AddEvent("")
		}
		for range min(c.DroppedLinks, maxPadding) {
			span.AddLink(trace.Link{SpanContext: span.SpanContext()})
		}
	}
	for i := range c.Events {
		c.Events[i].AddTo(span)
	}
	for _, link := range c.Links {
		span.AddLink(link)
	}
	span.SetStatus(c.Code, c.Message)
}

// AddTo adds the event to span.
func (e *Event) AddTo(span trace.Span) {
	span.AddEvent(e.Name, trace.WithTimestamp(e.Time), trace.WithAttributes(e.Attrs...))
}
