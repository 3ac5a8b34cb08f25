// Package encoded is how package trace, which knows neither the SDK nor the
// exporters, hands spans in OTLP's wire format to the queues of package exporters.
package encoded

// Scope is the instrumentation scope of spans.
type Scope struct{ Name, Version, SchemaURL string }

// Sink takes spans that are already encoded. It is safe for concurrent use, and
// never waits for a collector.
type Sink interface {
	// Add copies spans, which is n repetitions of the field "spans" of an OTLP
	// ScopeSpans: its tag, a length and a Span with valid UTF-8 in every string.
	// All n are queued, or all n are counted as lost.
	Add(scope Scope, spans []byte, n int)
}
