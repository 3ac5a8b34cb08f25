// Package replay joins package trace, which knows only the OpenTelemetry API, to
// the sampler, the id generator and the span processor of package exporters. It
// brings other libraries' spans to the run that they were started in, and lets
// the spans of a dropped run through after all.
package replay

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// Scope is the instrumentation scope of the spans that package trace makes.
const Scope = "github.com/stageline/stageline/trace"

// Ticket goes with the spans of one replayed run, all started by one goroutine.
type Ticket struct {
	// Allow spends from the rate limit. Only a sampler that would let the replay
	// through calls it, so a service without one refuses and counts nothing.
	Allow func() bool
	// SpanID is the id that the next span had. The generator clears it.
	SpanID trace.SpanID

	asked, allowed bool
}

// Admit reports whether the run's spans may be exported.
func (t *Ticket) Admit() bool {
	if !t.asked {
		t.asked, t.allowed = true, t.Allow()
	}
	return t.allowed
}

// Refused reports whether the rate limit turned the run away.
func (t *Ticket) Refused() bool { return t.asked && !t.allowed }

type ticketKey struct{}

// With marks the spans that are started under the result as a replay.
func With(ctx context.Context, t *Ticket) context.Context {
	return context.WithValue(ctx, ticketKey{}, t)
}

// From returns the ticket of a replay, or nil.
func From(ctx context.Context) *Ticket {
	if ctx == nil {
		return nil
	}
	t, _ := ctx.Value(ticketKey{}).(*Ticket)
	return t
}

// Span is a span that another library has started. It may still be running.
type Span interface {
	SpanContext() trace.SpanContext
	Parent() trace.SpanContext
	Name() string
	SpanKind() trace.SpanKind
	StartTime() time.Time
	// EndTime is zero until the span has ended.
	EndTime() time.Time
	Attributes() []attribute.KeyValue
	// Failure reports whether the status is Error, and gives the text of the last
	// error that was recorded, if any.
	Failure() (failed bool, text string)
	// Replay has the span's provider export a sampled copy, which ends at end and
	// has the attributes more. ctx must carry ticket.
	Replay(ctx context.Context, ticket *Ticket, end time.Time, more ...attribute.KeyValue)
}

// Collector is the place in a run where a span is started. Its methods are safe for
// concurrent use.
type Collector interface {
	// Wants reports whether Collect would take a span of that trace. If the run
	// has no room left, the span is counted as dropped.
	Wants(trace.TraceID) bool
	Collect(Span)
}

// CollectorKey is the context key of the [Collector].
type CollectorKey struct{}

// CollectorOf returns nil outside a run.
func CollectorOf(ctx context.Context) Collector {
	if ctx == nil {
		return nil
	}
	c, _ := ctx.Value(CollectorKey{}).(Collector)
	return c
}

// EventNames lists the events of a span of the SDK, whose types package trace does
// not know. Package exporters sets it when it is initialised.
var EventNames = func(trace.Span) []string { return nil }
