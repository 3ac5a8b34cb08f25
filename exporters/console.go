package exporters

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/stdout/stdouttrace"
	"go.opentelemetry.io/otel/sdk/instrumentation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	oteltrace "go.opentelemetry.io/otel/trace"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"
)

// consoleClient prints batches with the SDK's exporter, for which it decodes the
// spans that came encoded.
type consoleClient struct {
	exporter *stdouttrace.Exporter
	resource *resource.Resource
}

func newConsoleClient(res *resource.Resource) (*consoleClient, error) {
	exporter, err := stdouttrace.New(stdouttrace.WithWriter(os.Stdout))
	return &consoleClient{exporter, res}, err
}

func (c *consoleClient) upload(ctx context.Context, b *batch) error {
	spans := slices.Clone(b.sdk)
	for _, e := range b.encoded {
		var decoded tracepb.ScopeSpans
		if err := proto.Unmarshal(e.data, &decoded); err != nil {
			return fmt.Errorf("decode spans for the console: %w", err)
		}
		children := map[string]int{}
		for _, s := range decoded.GetSpans() {
			children[string(s.GetParentSpanId())]++
		}
		for _, s := range decoded.GetSpans() {
			stub := stubOf(s)
			stub.Resource, stub.ChildSpanCount = c.resource, children[string(s.GetSpanId())]
			stub.InstrumentationScope = instrumentation.Scope{Name: e.scope.Name, Version: e.scope.Version, SchemaURL: e.scope.SchemaURL}
			spans = append(spans, stub.Snapshot())
		}
	}
	return c.exporter.ExportSpans(ctx, spans)
}

func (c *consoleClient) stop(ctx context.Context) { _ = c.exporter.Shutdown(ctx) }

func stubOf(s *tracepb.Span) tracetest.SpanStub {
	stub := tracetest.SpanStub{
		Name:        s.GetName(),
		SpanContext: spanContextOf(s.GetTraceId(), s.GetSpanId(), s.GetTraceState(), s.GetFlags()).WithRemote(false),
		SpanKind:    oteltrace.SpanKind(s.GetKind()), // both number the kinds alike
		StartTime:   timeOf(s.GetStartTimeUnixNano()), EndTime: timeOf(s.GetEndTimeUnixNano()),
		Attributes: attributesOf(s.GetAttributes()), DroppedAttributes: int(s.GetDroppedAttributesCount()),
		DroppedEvents: int(s.GetDroppedEventsCount()), DroppedLinks: int(s.GetDroppedLinksCount()),
	}
	if parent := s.GetParentSpanId(); len(parent) > 0 {
		stub.Parent = spanContextOf(s.GetTraceId(), parent, s.GetTraceState(), s.GetFlags())
	}
	switch s.GetStatus().GetCode() {
	case tracepb.Status_STATUS_CODE_OK:
		stub.Status.Code = codes.Ok
	case tracepb.Status_STATUS_CODE_ERROR:
		stub.Status = sdktrace.Status{Code: codes.Error, Description: s.GetStatus().GetMessage()}
	}
	for _, e := range s.GetEvents() {
		stub.Events = append(stub.Events, sdktrace.Event{
			Name: e.GetName(), Time: timeOf(e.GetTimeUnixNano()),
			Attributes: attributesOf(e.GetAttributes()), DroppedAttributeCount: int(e.GetDroppedAttributesCount()),
		})
	}
	for _, l := range s.GetLinks() {
		stub.Links = append(stub.Links, sdktrace.Link{
			SpanContext: spanContextOf(l.GetTraceId(), l.GetSpanId(), l.GetTraceState(), l.GetFlags()),
			Attributes:  attributesOf(l.GetAttributes()), DroppedAttributeCount: int(l.GetDroppedAttributesCount()),
		})
	}
	return stub
}

func spanContextOf(traceID, spanID []byte, state string, flags uint32) oteltrace.SpanContext {
	cfg := oteltrace.SpanContextConfig{
		TraceFlags: oteltrace.TraceFlags(flags & 0xff),
		Remote:     flags&uint32(tracepb.SpanFlags_SPAN_FLAGS_CONTEXT_IS_REMOTE_MASK) != 0,
	}
	copy(cfg.TraceID[:], traceID)
	copy(cfg.SpanID[:], spanID)
	cfg.TraceState, _ = oteltrace.ParseTraceState(state) // it was written from a valid one
	return oteltrace.NewSpanContext(cfg)
}

func timeOf(unixNano uint64) time.Time { return time.Unix(0, int64(unixNano)) } //nolint:gosec // It was written from an int64.

func attributesOf(list []*commonpb.KeyValue) (attrs []attribute.KeyValue) {
	for _, kv := range list {
		attrs = append(attrs, attribute.KeyValue{Key: attribute.Key(kv.GetKey()), Value: valueOf(kv.GetValue())})
	}
	return attrs
}

func valueOf(v *commonpb.AnyValue) attribute.Value {
	switch v := v.GetValue().(type) {
	case *commonpb.AnyValue_StringValue:
		return attribute.StringValue(v.StringValue)
	case *commonpb.AnyValue_BoolValue:
		return attribute.BoolValue(v.BoolValue)
	case *commonpb.AnyValue_IntValue:
		return attribute.Int64Value(v.IntValue)
	case *commonpb.AnyValue_DoubleValue:
		return attribute.Float64Value(v.DoubleValue)
	case *commonpb.AnyValue_BytesValue:
		return attribute.ByteSliceValue(v.BytesValue)
	case *commonpb.AnyValue_KvlistValue:
		return attribute.MapValue(attributesOf(v.KvlistValue.GetValues())...)
	case *commonpb.AnyValue_ArrayValue:
		var values []attribute.Value
		for _, element := range v.ArrayValue.GetValues() {
			values = append(values, valueOf(element))
		}
		return attribute.SliceValue(values...)
	}
	return attribute.Value{}
}
