package exporters

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/encoded"
	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/spandata"
	"github.com/stageline/stageline/trace"
)

// NewTracerProvider is [sdktrace.NewTracerProvider] for a program that builds its
// own provider. With it, slow and failed runs are kept, and the spans that other
// libraries start inside a run reach its record and its kept trace.
//
// It installs [Sampler] around base, and [IDGenerator], in place of any in opts.
// Inside a run that is not sampled, other libraries' spans are recorded but not
// sampled: span processors see them, and then a sampled copy if the run is kept.
func NewTracerProvider(base sdktrace.Sampler, opts ...sdktrace.TracerProviderOption) *sdktrace.TracerProvider {
	return sdktrace.NewTracerProvider(append(slices.Clip(opts),
		sdktrace.WithSampler(collectSampler{Sampler(base)}), sdktrace.WithIDGenerator(IDGenerator()), sdktrace.WithSpanProcessor(collector{}))...)
}

// newTraceObserver returns the observer for t's provider, on the route that cfg asks for.
func (t *Telemetry) newTraceObserver(cfg *config) *trace.Observer {
	if t.joined != nil {
		return trace.New(t.joined, cfg.trace...) // with the program's propagator too
	}
	o := trace.New(t.TracerProvider(), append([]trace.Option{trace.Propagator(t.propagator)}, cfg.trace...)...)
	if t.traces == nil {
		return o
	}
	private.Of(o).SetLimits(spandata.Limits{
		ValueLength: t.limits.AttributeValueLengthLimit, ValueDepth: t.limits.AttributeValueDepthLimit,
		Attrs: t.limits.AttributeCountLimit, Events: t.limits.EventCountLimit, Links: t.limits.LinkCountLimit,
		EventAttrs: t.limits.AttributePerEventCountLimit, LinkAttrs: t.limits.AttributePerLinkCountLimit,
	})
	if !cfg.direct() {
		return o
	}
	var sink encoded.Sink
	if len(t.queues) > 0 {
		sink = t.queues
	}
	sampler := t.sampler
	keeper, keeps := sampler.(keepSampler)
	if keeps {
		sampler = keeper.base
	}
	// The samplers that the environment can name look at the parent and the trace id alone.
	private.Of(o).EncodeTo(sink, func(parent context.Context, id oteltrace.TraceID) bool {
		return sampler.ShouldSample(sdktrace.SamplingParameters{ParentContext: parent, TraceID: id}).Decision == sdktrace.RecordAndSample
	}, keeps)
	return o
}

// Sampler returns a sampler that decides as base does, and also lets through the
// slow and failed runs that package trace replays. It goes together with
// [IDGenerator]; [Setup] and [NewTracerProvider] install both.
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

// IDGenerator returns a generator of random ids that gives a replayed span the id
// that it had, so that the kept spans of a service that it called still hang under
// it. See [Sampler].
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
