// Package spandata holds spans as plain data, and encodes them for OTLP without
// the SDK. It treats limits and odd input as the SDK and its exporters do, so that
// a collector cannot tell the two apart.
package spandata

import (
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"
)

// Limits are the SDK's span limits. A negative one is none.
type Limits struct {
	ValueLength, ValueDepth int // of an attribute's value
	Attrs, Events, Links    int // of a span
	EventAttrs, LinkAttrs   int
}

// DefaultLimits returns those that the SDK has by default.
func DefaultLimits() Limits {
	return Limits{ValueLength: -1, ValueDepth: 64, Attrs: 128, Events: 128, Links: 128, EventAttrs: 128, LinkAttrs: 128}
}

// Span is a span that has ended. Its parts are in the order in which they take
// effect: a later attribute replaces an earlier one, and is the first to be dropped.
type Span struct {
	ID, Parent   trace.SpanID
	RemoteParent bool
	Kind         trace.SpanKind
	Name         string
	// Begin and End are measured from the start of the trace's run.
	Begin, End time.Duration

	// StartAttrs and Links are what the span starts with.
	StartAttrs []attribute.KeyValue
	Links      []trace.Link
	// Added is what other code set on the span while it ran, or nil.
	Added *Content

	// The rest is set when the span ends. FinalName, if any, replaces the others.
	FinalName string
	Fixed     *Fixed
	Attrs     []attribute.KeyValue
	// MayRepeat says that a key may occur twice among StartAttrs, Fixed and Attrs.
	MayRepeat bool
	Events    []Event
	Failed    bool
	Message   string

	joined []attribute.KeyValue
}

// Fixed are attributes that many spans share, and that are encoded only once.
type Fixed struct {
	Attrs   []attribute.KeyValue
	encoded []byte
}

// NewFixed takes attrs over.
func NewFixed(attrs ...attribute.KeyValue) *Fixed {
	return &Fixed{Attrs: slices.Clip(attrs), encoded: appendAttrs(nil, spanAttributes, attrs)}
}

// Event is an event of a span.
type Event struct {
	Name  string
	Time  time.Time
	Attrs []attribute.KeyValue
}

// Content is what has been set on a span, within the limits on its counts.
type Content struct {
	Name    string
	Renamed bool
	Attrs   []attribute.KeyValue
	Events  []Event
	Links   []trace.Link
	Code    codes.Code
	Message string

	DroppedAttrs, DroppedEvents, DroppedLinks int
}

// SetAttributes replaces the values of known keys, and drops new keys past the limit.
func (c *Content) SetAttributes(limits *Limits, attrs ...attribute.KeyValue) {
	for _, attr := range attrs {
		known := 0
		for known < len(c.Attrs) && c.Attrs[known].Key != attr.Key {
			known++
		}
		switch {
		case attr.Valid() && known < len(c.Attrs):
			c.Attrs[known] = attr
		case attr.Valid() && len(c.Attrs) != limits.Attrs:
			c.Attrs = append(c.Attrs, attr)
		default:
			c.DroppedAttrs++
		}
	}
}

// AddEvents drops the oldest events past the limit.
func (c *Content) AddEvents(limits *Limits, events ...Event) {
	c.Events = keepNewest(append(c.Events, events...), limits.Events, &c.DroppedEvents)
}

// AddLinks drops the oldest links past the limit.
func (c *Content) AddLinks(limits *Limits, links ...trace.Link) {
	c.Links = keepNewest(append(c.Links, links...), limits.Links, &c.DroppedLinks)
}

func keepNewest[T any](list []T, limit int, dropped *int) []T {
	if limit < 0 || len(list) <= limit {
		return list
	}
	*dropped += len(list) - limit
	return slices.Delete(list, 0, len(list)-limit)
}

// SetStatus lets Ok stand against Error, and Error against Unset.
func (c *Content) SetStatus(code codes.Code, message string) {
	if code < c.Code {
		return
	}
	if c.Code, c.Message = code, ""; code == codes.Error {
		c.Message = message
	}
}

// merge makes c the whole content of s. It reuses c's memory.
func (c *Content) merge(limits *Limits, s *Span) {
	*c = Content{Attrs: c.Attrs[:0], Events: c.Events[:0], Links: c.Links[:0]}
	c.AddLinks(limits, s.Links...)
	c.SetAttributes(limits, s.StartAttrs...)
	if a := s.Added; a != nil {
		c.Code, c.Message = a.Code, a.Message
		c.SetAttributes(limits, a.Attrs...)
		c.AddEvents(limits, a.Events...)
		c.AddLinks(limits, a.Links...)
		c.DroppedAttrs += a.DroppedAttrs
		c.DroppedEvents += a.DroppedEvents
		c.DroppedLinks += a.DroppedLinks
	}
	c.SetAttributes(limits, s.Fixed.Attrs...)
	c.SetAttributes(limits, s.Attrs...)
	c.AddEvents(limits, s.Events...)
	if s.Failed {
		c.SetStatus(codes.Error, s.Message)
	}
}

func (s *Span) name() string {
	switch {
	case s.FinalName != "":
		return s.FinalName
	case s.Added != nil && s.Added.Renamed:
		return s.Added.Name
	}
	return s.Name
}

// Reset empties s, and keeps the memory of its lists.
func (s *Span) Reset() { *s = Span{Attrs: s.Attrs[:0], Events: s.Events[:0], joined: s.joined} }

// EndAttrs returns Fixed and Attrs as one list, which is valid until the next call.
func (s *Span) EndAttrs() []attribute.KeyValue {
	if len(s.Attrs) == 0 {
		return s.Fixed.Attrs
	}
	s.joined = append(append(s.joined[:0], s.Fixed.Attrs...), s.Attrs...)
	return s.joined
}
