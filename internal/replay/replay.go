// Package replay is how package trace, which knows only the OpenTelemetry API,
// asks the sampler and the id generator of package exporters to let the spans
// of a dropped run through after all.
package replay

import (
	"context"

	"go.opentelemetry.io/otel/trace"
)

// Ticket goes with the spans of one replayed run, all started by one goroutine.
type Ticket struct {
	// Allow spends from the rate limit. Only a sampler that would let the replay
	// through calls it, so a service without one refuses and counts nothing.
	Allow func() bool
	// SpanID is the id that the line's span had. The generator clears it.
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

type key struct{}

// With marks the spans that are started under the result as a replay.
func With(ctx context.Context, t *Ticket) context.Context { return context.WithValue(ctx, key{}, t) }

// From returns the ticket of a replay, or nil.
func From(ctx context.Context) *Ticket {
	if ctx == nil {
		return nil
	}
	t, _ := ctx.Value(key{}).(*Ticket)
	return t
}
