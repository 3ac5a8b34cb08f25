package exporters

import (
	"context"
	"errors"
	"math"
	"sync/atomic"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/encoded"
)

// queues has one queue for each exporter, and gives every span to all of them.
type queues []*queue

// Add implements [encoded.Sink].
func (qs queues) Add(scope encoded.Scope, spans []byte, n int) {
	if n <= 0 {
		return
	}
	for _, q := range qs {
		q.addEncoded(scope, spans, n)
	}
}

func (qs queues) addSpan(s sdktrace.ReadOnlySpan) {
	size := sizeOf(s)
	for _, q := range qs {
		q.addSpan(s, size)
	}
}

// lost returns how many spans the exporter that fared worst has lost.
func (qs queues) lost() (n int64) {
	for _, q := range qs {
		n = max(n, q.lost.Load())
	}
	return n
}

func (qs queues) flush(ctx context.Context) (err error) {
	done := make([]<-chan struct{}, len(qs))
	for i, q := range qs {
		done[i] = q.beginFlush()
	}
	for i, q := range qs {
		err = errors.Join(err, q.await(ctx, done[i]))
	}
	return err
}

func (qs queues) drain(ctx context.Context) (err error) {
	for _, q := range qs {
		err = errors.Join(err, q.drain(ctx))
	}
	return err
}

// processor is the span processor that puts the SDK's sampled spans in the queues.
//
// A provider that has shut down calls no processor, so spans that end later would
// vanish uncounted. They are counted through the sampler instead: see [processor.counting].
type processor struct {
	queues queues
	// open is the number of sampled spans that have not ended. Closing sets it to
	// closedMark, far from any count, so that one atomic step decides for each span
	// who counts it.
	open   atomic.Int64
	closed atomic.Bool
}

const closedMark = math.MinInt64 / 2

func isClosedMark(open int64) bool { return open < closedMark/2 }

// counting returns the sampler that the processor's provider must have.
func (p *processor) counting(s sdktrace.Sampler) sdktrace.Sampler { return countingSampler{s, p} }

type countingSampler struct {
	sdktrace.Sampler
	processor *processor
}

func (s countingSampler) ShouldSample(params sdktrace.SamplingParameters) sdktrace.SamplingResult {
	result := s.Sampler.ShouldSample(params)
	if result.Decision == sdktrace.RecordAndSample && isClosedMark(s.processor.open.Add(1)) {
		s.processor.loseUnended(1)
	}
	return result
}

// loseUnended counts spans in the series only. That a span was still open is no
// failure of Shutdown.
func (p *processor) loseUnended(n int64) {
	for _, q := range p.queues {
		q.counters.shutdown.Add(float64(n))
	}
}

func (*processor) OnStart(context.Context, sdktrace.ReadWriteSpan) {}

func (p *processor) OnEnd(s sdktrace.ReadOnlySpan) {
	if s.SpanContext().IsSampled() && !isClosedMark(p.open.Add(-1)) {
		p.queues.addSpan(s)
	}
}

func (p *processor) ForceFlush(ctx context.Context) error { return p.queues.flush(ctx) }

// Shutdown returns at once after [processor.close], whose caller drains the queues.
func (p *processor) Shutdown(ctx context.Context) error {
	if !p.close() {
		return nil
	}
	return p.queues.drain(ctx)
}

// close starts the last export, and reports whether this call was the first.
func (p *processor) close() bool {
	if p.closed.Swap(true) {
		return false
	}
	p.loseUnended(max(0, p.open.Swap(closedMark)))
	for _, q := range p.queues {
		q.close()
	}
	return true
}
