package spandata

import (
	"math"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/protobuf/encoding/protowire"
)

// The fields of OTLP's messages, as opentelemetry/proto/trace/v1/trace.proto numbers them.
const (
	scopeSpans protowire.Number = 2

	spanTraceID, spanID, spanTraceState, spanParent protowire.Number = 1, 2, 3, 4
	spanName, spanKind, spanStart, spanEnd          protowire.Number = 5, 6, 7, 8
	spanAttributes, spanDroppedAttributes           protowire.Number = 9, 10
	spanEvents, spanDroppedEvents                   protowire.Number = 11, 12
	spanLinks, spanDroppedLinks                     protowire.Number = 13, 14
	spanStatus, spanFlags                           protowire.Number = 15, 16

	eventTime, eventName, eventAttributes, eventDroppedAttributes protowire.Number = 1, 2, 3, 4

	linkTraceID, linkSpanID, linkTraceState          protowire.Number = 1, 2, 3
	linkAttributes, linkDroppedAttributes, linkFlags protowire.Number = 4, 5, 6

	statusMessage, statusCode protowire.Number = 2, 3
)

const (
	flagRemoteKnown, flagRemote = 0x100, 0x200
	statusOK, statusError       = 1, 2
)

// Encoder collects the spans of one run as the spans field of a ScopeSpans. It can
// be used again after Reset.
type Encoder struct {
	// Bytes holds Count spans.
	Bytes []byte
	Count int

	limits  *Limits
	traceID trace.TraceID
	flags   trace.TraceFlags
	state   string
	start   int64
	merged  Content
}

// Reset begins the spans of a run that started at start, in the trace of sc.
func (e *Encoder) Reset(limits *Limits, sc trace.SpanContext, start time.Time) {
	e.Bytes, e.Count, e.limits, e.start = e.Bytes[:0], 0, limits, start.UnixNano()
	e.traceID, e.flags, e.state = sc.TraceID(), sc.TraceFlags(), sc.TraceState().String()
}

// Add encodes s, and keeps no reference to it.
func (e *Encoder) Add(s *Span) {
	b, at := begin(e.Bytes, scopeSpans)
	b = appendBytes(b, spanTraceID, e.traceID[:])
	b = appendBytes(b, spanID, s.ID[:])
	b = appendText(b, spanTraceState, e.state)
	if s.Parent.IsValid() {
		b = appendBytes(b, spanParent, s.Parent[:])
	}
	b = appendText(b, spanName, s.name())
	b = appendCount(b, spanKind, int(trace.ValidateSpanKind(s.Kind))) // the API and OTLP number the kinds alike
	b = appendTime(b, spanStart, e.start+int64(s.Begin))
	b = appendTime(b, spanEnd, e.start+int64(s.End))
	if e.isPlain(s) {
		b = appendAttrs(b, spanAttributes, s.StartAttrs)
		b = append(b, s.Fixed.encoded...)
		b = appendAttrs(b, spanAttributes, s.Attrs)
		b = appendStatus(b, codes.Unset, "")
	} else {
		e.merged.merge(e.limits, s)
		b = e.appendContent(b, &e.merged)
	}
	b = appendFlags(b, spanFlags, e.flags, s.RemoteParent)
	e.Bytes = finish(b, at)
	e.Count++
}

// isPlain reports whether s has only attributes that can be written as they are.
func (e *Encoder) isPlain(s *Span) bool {
	limit := e.limits.Attrs
	return s.Added == nil && !s.MayRepeat && !s.Failed && len(s.Events) == 0 && len(s.Links) == 0 &&
		e.limits.ValueLength < 0 && (limit < 0 || len(s.StartAttrs)+len(s.Fixed.Attrs)+len(s.Attrs) <= limit)
}

func (e *Encoder) appendContent(b []byte, c *Content) []byte {
	b = e.appendLimited(b, spanAttributes, c.Attrs, e.limits.ValueLength)
	b = appendCount(b, spanDroppedAttributes, c.DroppedAttrs)
	var at int
	// The SDK cuts no text of an event or a link.
	for _, event := range c.Events {
		attrs, dropped := firstOf(event.Attrs, e.limits.EventAttrs)
		b, at = begin(b, spanEvents)
		b = appendTime(b, eventTime, event.Time.UnixNano())
		b = appendText(b, eventName, event.Name)
		b = e.appendLimited(b, eventAttributes, attrs, -1)
		b = finish(appendCount(b, eventDroppedAttributes, dropped), at)
	}
	b = appendCount(b, spanDroppedEvents, c.DroppedEvents)
	for _, link := range c.Links {
		sc := link.SpanContext
		traceID, spanID := sc.TraceID(), sc.SpanID()
		attrs, dropped := firstOf(link.Attributes, e.limits.LinkAttrs)
		b, at = begin(b, spanLinks)
		b = appendBytes(b, linkTraceID, traceID[:])
		b = appendBytes(b, linkSpanID, spanID[:])
		b = appendText(b, linkTraceState, sc.TraceState().String())
		b = e.appendLimited(b, linkAttributes, attrs, -1)
		b = appendCount(b, linkDroppedAttributes, dropped)
		b = finish(appendFlags(b, linkFlags, sc.TraceFlags(), sc.IsRemote()), at)
	}
	b = appendCount(b, spanDroppedLinks, c.DroppedLinks)
	return appendStatus(b, c.Code, c.Message)
}

func firstOf(attrs []attribute.KeyValue, limit int) (kept []attribute.KeyValue, dropped int) {
	if limit < 0 || len(attrs) <= limit {
		return attrs, 0
	}
	return attrs[:limit], len(attrs) - limit
}

func (e *Encoder) appendLimited(b []byte, field protowire.Number, attrs []attribute.KeyValue, length int) []byte {
	for _, attr := range attrs {
		attr.Value = limitValue(attr.Value, length, e.limits.ValueDepth)
		b = appendAttr(b, field, &attr)
	}
	return b
}

func appendStatus(b []byte, code codes.Code, message string) []byte {
	b, at := begin(b, spanStatus)
	b = appendText(b, statusMessage, message)
	switch code {
	case codes.Ok:
		b = appendCount(b, statusCode, statusOK)
	case codes.Error:
		b = appendCount(b, statusCode, statusError)
	case codes.Unset:
	}
	return finish(b, at)
}

func appendFlags(b []byte, field protowire.Number, flags trace.TraceFlags, remote bool) []byte {
	bits := uint32(flags) | flagRemoteKnown
	if remote {
		bits |= flagRemote
	}
	return protowire.AppendFixed32(protowire.AppendTag(b, field, protowire.Fixed32Type), bits)
}

func appendTime(b []byte, field protowire.Number, unixNano int64) []byte {
	return protowire.AppendFixed64(appendTag(b, field, protowire.Fixed64Type), uint64(max(0, unixNano)))
}

func appendCount(b []byte, field protowire.Number, n int) []byte {
	if n <= 0 {
		return b
	}
	return protowire.AppendVarint(appendTag(b, field, protowire.VarintType), min(uint64(n), math.MaxUint32))
}
