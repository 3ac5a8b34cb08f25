package exporters

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/spandata"
)

func init() {
	replay.EventNames = func(span oteltrace.Span) (names []string) {
		if s, ok := span.(sdktrace.ReadOnlySpan); ok {
			for _, event := range s.Events() {
				names = append(names, event.Name)
			}
		}
		return names
	}
}

// collectSampler has the spans inside a run recorded where they would be dropped.
// They stay unsampled, and so do the headers of the calls that they stand for.
type collectSampler struct{ sdktrace.Sampler }

func (s collectSampler) ShouldSample(p sdktrace.SamplingParameters) sdktrace.SamplingResult {
	result := s.Sampler.ShouldSample(p)
	if result.Decision == sdktrace.Drop {
		if run := replay.CollectorOf(p.ParentContext); run != nil && run.Wants(p.TraceID) {
			result.Decision = sdktrace.RecordOnly
		}
	}
	return result
}

// collector is the span processor that hands other libraries' spans to their run.
type collector struct{}

func (collector) OnStart(parent context.Context, s sdktrace.ReadWriteSpan) {
	if run := replay.CollectorOf(parent); run != nil && s.InstrumentationScope().Name != replay.Scope {
		run.Collect(librarySpan{s})
	}
}

func (collector) OnEnd(sdktrace.ReadOnlySpan)      {}
func (collector) Shutdown(context.Context) error   { return nil }
func (collector) ForceFlush(context.Context) error { return nil }

// librarySpan implements replay.Span.
type librarySpan struct{ sdktrace.ReadWriteSpan }

func (s librarySpan) Failure() (failed bool, text string) {
	if s.Status().Code != codes.Error {
		return false, ""
	}
	for _, event := range s.Events() {
		for _, attr := range event.Attributes {
			if attr.Key == "exception.message" {
				text = attr.Value.AsString()
			}
		}
	}
	return true, text
}

func (s librarySpan) Replay(ctx context.Context, ticket *replay.Ticket, end time.Time, more ...attribute.KeyValue) {
	scope, sc := s.InstrumentationScope(), s.SpanContext()
	tracer := s.TracerProvider().Tracer(scope.Name, oteltrace.WithInstrumentationVersion(scope.Version),
		oteltrace.WithSchemaURL(scope.SchemaURL), oteltrace.WithInstrumentationAttributeSet(scope.Attributes))
	ticket.SpanID = sc.SpanID()
	parent := s.Parent().WithTraceFlags(sc.TraceFlags().WithSampled(true)).WithTraceState(sc.TraceState())
	_, span := tracer.Start(oteltrace.ContextWithSpanContext(ctx, parent), s.Name(),
		oteltrace.WithSpanKind(s.SpanKind()), oteltrace.WithTimestamp(s.StartTime()))

	status := s.Status()
	content := spandata.Content{
		Attrs: s.Attributes(), Code: status.Code, Message: status.Description,
		DroppedAttrs: s.DroppedAttributes(), DroppedEvents: s.DroppedEvents(), DroppedLinks: s.DroppedLinks(),
	}
	for _, e := range s.Events() {
		content.Events = append(content.Events, spandata.Event{Name: e.Name, Time: e.Time, Attrs: spandata.Padded(e.Attributes, e.DroppedAttributeCount)})
	}
	for _, l := range s.Links() {
		content.Links = append(content.Links, oteltrace.Link{SpanContext: l.SpanContext, Attributes: spandata.Padded(l.Attributes, l.DroppedAttributeCount)})
	}
	content.CopyTo(span, true)
	span.SetAttributes(more...)
	span.End(oteltrace.WithTimestamp(end))
}
