package bench_test

import (
	"context"
	"net/http"
	"strconv"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// A floor has no stageline in it. It makes only the calls into the SDK and the
// registry that the same spans and series take: on one goroutine, with every
// attribute and series prepared, and with no clock of its own. No engine that
// gives this output through those libraries can be quicker.

type floorSpan struct {
	name     string
	start    []oteltrace.SpanStartOption
	attrs    []attribute.KeyValue
	children []floorSpan
}

// floor copies the shape of what one real run exports.
func (r *rig) floor(once func(*rig) error) func(context.Context) {
	recorder := tracetest.NewSpanRecorder()
	model := newRig(r.tb, true)
	model.tp.RegisterSpanProcessor(recorder)
	require.NoError(r.tb, once(model))
	var under func(parent oteltrace.SpanID) []floorSpan
	under = func(parent oteltrace.SpanID) (spans []floorSpan) {
		for _, s := range recorder.Ended() {
			if s.Parent().SpanID() != parent {
				continue
			}
			span := floorSpan{name: s.Name(), attrs: s.Attributes(), children: under(s.SpanContext().SpanID())}
			if s.SpanKind() == oteltrace.SpanKindServer {
				const forTheSampler = 3
				span.start = []oteltrace.SpanStartOption{oteltrace.WithSpanKind(s.SpanKind()), oteltrace.WithAttributes(span.attrs[:forTheSampler]...)}
				span.attrs = span.attrs[forTheSampler:]
			}
			spans = append(spans, span)
		}
		return spans
	}
	root := under(oteltrace.SpanID{})[0]

	observations := 0
	for _, family := range testkit.Gather(r.tb, model.reg) {
		for _, m := range family.GetMetric() {
			observations += int(m.GetHistogram().GetSampleCount())
		}
	}
	vec, series := r.histogram("floor_seconds", "n"), make([]prometheus.Observer, observations)
	for i := range series {
		series[i] = vec.WithLabelValues(strconv.Itoa(i))
	}

	tracer := r.tp.Tracer("floor")
	var emit func(context.Context, *floorSpan)
	emit = func(ctx context.Context, s *floorSpan) {
		ctx, span := tracer.Start(ctx, s.name, s.start...)
		if span.IsRecording() {
			for i := range s.children {
				emit(ctx, &s.children[i])
			}
			span.SetAttributes(s.attrs...)
			span.End()
		}
	}
	return func(ctx context.Context) {
		emit(ctx, &root)
		for _, s := range series {
			s.Observe(1e-6)
		}
	}
}

func lineFloor(b *testing.B, r *rig) {
	emit := r.floor(func(r *rig) error { return r.line(testkit.ReferenceLine(testkit.Nothing)...)() })
	parallelLine(b, func() error { emit(context.Background()); return nil })
}

func wrapFloor(b *testing.B, r *rig) {
	next := plain()
	emit := r.floor(func(r *rig) error { return requester(httpline.Wrap(r.app(), next))() })
	parallelHTTP(b, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		emit(req.Context())
		next.ServeHTTP(w, req.WithContext(req.Context())) // a span reaches a handler only in a copy
	}))
}
