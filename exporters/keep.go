package exporters

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"strings"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/replay"
)

// Sampler returns a sampler that decides as base does, and also lets through the
// slow and failed runs that package trace replays. It is for a tracer provider of
// your own, together with [IDGenerator]; [Setup] installs both.
//
// A nil base is the SDK's default. If base is always off, on its own or as the
// root of a parent-based sampler, off means off and nothing is replayed.
func Sampler(base sdktrace.Sampler) sdktrace.Sampler {
	if base == nil {
		base = sdktrace.ParentBased(sdktrace.AlwaysSample())
	}
	// The specification fixes these descriptions.
	if d := base.Description(); d == "AlwaysOffSampler" || strings.HasPrefix(d, "ParentBased{root:AlwaysOffSampler,") {
		return base
	}
	return keepSampler{base}
}

type keepSampler struct{ base sdktrace.Sampler }

func (s keepSampler) ShouldSample(p sdktrace.SamplingParameters) sdktrace.SamplingResult {
	ticket := replay.From(p.ParentContext)
	if ticket == nil {
		return s.base.ShouldSample(p)
	}
	result := sdktrace.SamplingResult{Decision: sdktrace.Drop, Tracestate: oteltrace.SpanContextFromContext(p.ParentContext).TraceState()}
	if ticket.Admit() {
		result.Decision = sdktrace.RecordAndSample
	}
	return result
}

func (s keepSampler) Description() string { return "KeepSlowRuns{" + s.base.Description() + "}" }

// IDGenerator returns a generator of random ids that gives a replayed line's
// span the id that it had, so that the kept spans of a service that it called
// still hang under it. See [Sampler].
func IDGenerator() sdktrace.IDGenerator { return idGenerator{} }

type idGenerator struct{}

func (g idGenerator) NewIDs(ctx context.Context) (id oteltrace.TraceID, _ oteltrace.SpanID) {
	for !id.IsValid() {
		fillRandom(id[:8])
		fillRandom(id[8:])
	}
	return id, g.NewSpanID(ctx, id)
}

func (idGenerator) NewSpanID(ctx context.Context, _ oteltrace.TraceID) (id oteltrace.SpanID) {
	if ticket := replay.From(ctx); ticket != nil {
		id, ticket.SpanID = ticket.SpanID, oteltrace.SpanID{}
	}
	for !id.IsValid() {
		fillRandom(id[:])
	}
	return id
}

func fillRandom(eight []byte) {
	binary.NativeEndian.PutUint64(eight, rand.Uint64()) //nolint:gosec // Ids are no secret; the SDK does the same.
}
