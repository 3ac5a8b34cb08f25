package exporters

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"golang.org/x/time/rate"

	"github.com/stageline/stageline/internal/encoded"
)

const (
	// maxRequestBytes stays below the 4 MiB that a gRPC server takes by default.
	maxRequestBytes = 3 << 20
	// minRequestBytes keeps a collector that calls every request too large from
	// getting one request for each span.
	minRequestBytes = 4 << 10
	// loweredFor is how long requests stay smaller after one was too large.
	loweredFor = 10 * time.Minute
)

// spanClient sends batches to one place.
type spanClient interface {
	upload(ctx context.Context, b *batch) error
	stop(ctx context.Context)
}

// queueConfig is what the OTEL_BSP_* variables say.
type queueConfig struct {
	capacity   amount // includes the batch that is being sent
	batchSpans int
	delay      time.Duration
}

// queue gathers spans into batches for one exporter, and counts each span as
// exported or lost. One goroutine sends the batches in order. Adding never waits
// for it.
type queue struct {
	queueConfig
	client   spanClient
	sender   *sender
	counters *spanCounters
	lost     atomic.Int64
	fullLog  *rate.Limiter

	wake    chan struct{}
	cancel  context.CancelFunc // ends the export that is under way
	stopped chan struct{}      // closed when the goroutine has ended

	mu           sync.Mutex
	batches      []*batch // the first may be on its way, and only the last is not sealed
	spare        spareBatches
	held         amount
	requestBytes int
	loweredUntil time.Time
	closed       bool // no span is let in
	abandoned    bool // what was held has been counted as lost
}

func newQueue(cfg queueConfig, client spanClient, sender *sender, counters *spanCounters) *queue {
	ctx, cancel := context.WithCancel(context.Background())
	q := &queue{
		queueConfig: cfg, client: client, sender: sender, counters: counters, fullLog: newLogLimit(),
		wake: make(chan struct{}, 1), cancel: cancel, stopped: make(chan struct{}), requestBytes: maxRequestBytes,
	}
	go q.run(ctx)
	return q
}

func (q *queue) addSpan(s sdktrace.ReadOnlySpan, size int) {
	one := amount{1, size}
	q.add(one, func() { q.batchFor(one).addSpan(s, size) })
}

func (q *queue) addEncoded(scope encoded.Scope, data []byte, n int) {
	all := amount{n, len(data)}
	q.add(all, func() {
		if !all.exceeds(q.batchLimit()) {
			q.batchFor(all).addEncoded(scope, data, n)
			return
		}
		eachEncoded(data, func(span []byte) { q.batchFor(amount{1, len(span)}).addEncoded(scope, span, 1) })
	})
}

// add calls store under the lock if there is room for a, and counts a as lost if not.
func (q *queue) add(a amount, store func()) {
	q.mu.Lock()
	closed, full := q.closed, q.held.plus(a).exceeds(q.capacity)
	if !closed && !full {
		q.held = q.held.plus(a)
		store()
	}
	if n := len(q.batches); n > 0 && (full || q.batches[n-1].spans >= q.batchSpans) {
		q.seal()
	}
	q.mu.Unlock()

	switch {
	case closed:
		q.lose(q.counters.shutdown, a.spans)
	case full:
		q.lose(q.counters.queueFull, a.spans)
		if !q.sender.failing.Load() && q.fullLog.Allow() {
			slog.Warn("stageline: spans are being lost, because the collector takes them more slowly than they come",
				"hint", "check the collector, sample less, or raise OTEL_BSP_MAX_QUEUE_SIZE")
		}
	}
}

func (q *queue) batchLimit() amount { return amount{q.batchSpans, q.requestBytes} }

// batchFor returns a batch that has room for a, or else is empty.
func (q *queue) batchFor(a amount) *batch {
	if n := len(q.batches); n > 0 {
		if last := q.batches[n-1]; !last.sealed && !last.plus(a).exceeds(q.batchLimit()) {
			return last
		}
	}
	q.seal()
	b := q.spare.take()
	b.due = time.Now().Add(q.delay)
	q.batches = append(q.batches, b)
	q.signal()
	return b
}

// seal lets the last batch leave.
func (q *queue) seal() {
	if n := len(q.batches); n > 0 && !q.batches[n-1].sealed {
		q.batches[n-1].sealed = true
		q.signal()
	}
}

func (q *queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *queue) lose(reason prometheus.Counter, spans int) {
	q.lost.Add(int64(spans))
	reason.Add(float64(spans))
}

func (q *queue) run(ctx context.Context) {
	defer close(q.stopped)
	defer q.client.stop(ctx)
	for b := q.next(); b != nil; b = q.next() {
		q.export(ctx, b)
		q.remove(b)
	}
}

// next waits until the first batch may leave. It returns nil once the queue is
// closed and empty. No timer runs while the queue is empty.
func (q *queue) next() *batch {
	for {
		var due <-chan time.Time
		q.mu.Lock()
		if q.abandoned || q.closed && len(q.batches) == 0 {
			q.mu.Unlock()
			return nil
		}
		if len(q.batches) > 0 {
			first := q.batches[0]
			wait := time.Until(first.due)
			if first.sealed || wait <= 0 {
				first.sealed = true
				q.mu.Unlock()
				return first
			}
			due = time.After(wait)
		}
		q.mu.Unlock()
		select {
		case <-q.wake:
		case <-due:
		}
	}
}

// export sends b and counts its spans. A request that is too large is not
// repeated: its spans go in two smaller ones.
func (q *queue) export(ctx context.Context, b *batch) {
	if b.spans == 1 || b.bytes <= q.currentRequestBytes() {
		a := q.sender.send(ctx, func(ctx context.Context) error { return q.client.upload(ctx, b) })
		if ctx.Err() != nil {
			return // abandon has counted these
		}
		if !a.tooLarge || b.spans == 1 || b.bytes <= minRequestBytes {
			q.sender.report(a)
			q.settle(b.amount, a.lostOf(b.spans))
			return
		}
		q.lowerRequestBytes(b.bytes / 2)
	}
	for _, half := range b.halves() {
		q.export(ctx, half)
	}
}

func (q *queue) currentRequestBytes() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.requestBytes < maxRequestBytes && time.Now().After(q.loweredUntil) {
		q.requestBytes = maxRequestBytes
	}
	return q.requestBytes
}

func (q *queue) lowerRequestBytes(bytes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.requestBytes, q.loweredUntil = max(bytes, minRequestBytes), time.Now().Add(loweredFor)
}

func (q *queue) settle(sent amount, lost int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.abandoned {
		q.held = q.held.minus(sent)
		q.lose(q.counters.exportFailed, lost)
		q.counters.exported.Add(float64(sent.spans - lost))
	}
}

func (q *queue) remove(first *batch) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.abandoned {
		return
	}
	q.batches = slices.Delete(q.batches, 0, 1)
	if first.done != nil {
		close(first.done)
	}
	q.spare.put(first)
}

// beginFlush lets every span leave. The channel is closed once they are all
// counted, and is nil if there are none.
func (q *queue) beginFlush() <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.batches) == 0 {
		return nil
	}
	q.seal()
	last := q.batches[len(q.batches)-1]
	if last.done == nil {
		last.done = make(chan struct{})
	}
	return last.done
}

// await waits for done. It gives up as soon as the collector asks for a pause
// that would outlast ctx or the export timeout.
func (q *queue) await(ctx context.Context, done <-chan struct{}) error {
	for done != nil {
		until, changed := q.sender.pause()
		if deadline, ok := ctx.Deadline(); ok && until.After(deadline) && time.Until(until) > 0 || time.Until(until) > q.sender.throttleLimit {
			select {
			case <-done:
				return nil
			default:
				return fmt.Errorf("stageline: the collector wants no spans for another %s", time.Until(until).Round(time.Second))
			}
		}
		select {
		case <-done:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
		}
	}
	return nil
}

// close lets no more spans in, and lets those that are held leave.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.seal()
	q.signal()
}

// drain follows close. What is not sent by the time that ctx ends is lost.
func (q *queue) drain(ctx context.Context) error {
	err := q.await(ctx, q.beginFlush())
	q.abandon()
	select {
	case <-q.stopped:
	case <-ctx.Done(): // a write to the console cannot be interrupted
	}
	return err
}

func (q *queue) abandon() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.lose(q.counters.shutdown, q.held.spans)
	for _, b := range q.batches {
		if b.done != nil {
			close(b.done)
		}
	}
	q.abandoned, q.held, q.batches = true, amount{}, nil
	q.cancel()
	q.signal()
}
