package exporters

import (
	"context"
	"log/slog"
	"regexp"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"golang.org/x/time/rate"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/register"
)

type spanCounters struct {
	exported, queueFull, exportFailed, shutdown prometheus.Counter
}

func newSpanCounters(reg prometheus.Registerer) (*spanCounters, error) {
	b := &register.Batch{To: reg}
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return register.Add(b, name, prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels))
	}
	exported := counter("lifecycle_spans_exported_total", "Spans that the collector accepted.")
	lost := counter("lifecycle_spans_lost_total", "Spans that were to be exported and were not.", "reason")
	return &spanCounters{
		exported:     exported.WithLabelValues(),
		queueFull:    lost.WithLabelValues("queue_full"),
		exportFailed: lost.WithLabelValues("export_failed"),
		shutdown:     lost.WithLabelValues("shutdown"),
	}, b.Finish()
}

// pipeline is the SDK's batch processor with books: every span that enters is
// counted as exported or as lost. The SDK drops silently from a full queue, so
// the pipeline turns spans away itself before that queue can fill.
type pipeline struct {
	sdktrace.SpanProcessor
	exporter sdktrace.SpanExporter
	counters *spanCounters
	failures *failureLog
	fullLog  rate.Sometimes

	room    int64
	pending atomic.Int64 // let in, and not yet counted
	lost    atomic.Int64
	closing atomic.Bool

	// abandoned ends an export that is under way when the time for a shutdown is up.
	abandoned context.Context
	abandon   context.CancelFunc
}

func newPipeline(exporter sdktrace.SpanExporter, to destination, room int, counters *spanCounters) *pipeline {
	p := &pipeline{
		exporter: exporter, counters: counters, failures: newFailureLog("spans", to),
		fullLog: rate.Sometimes{Interval: logInterval}, room: int64(room),
	}
	p.abandoned, p.abandon = context.WithCancel(context.Background())
	const flushMarkers = 64 // they take a place in the queue too
	p.SpanProcessor = sdktrace.NewBatchSpanProcessor((*countingExporter)(p), sdktrace.WithMaxQueueSize(room+flushMarkers),
		// A batch that can never fill would leave only on the timer.
		func(o *sdktrace.BatchSpanProcessorOptions) {
			o.MaxExportBatchSize = max(1, min(o.MaxExportBatchSize, room/2))
		})
	return p
}

func (p *pipeline) lose(reason prometheus.Counter, n int64) {
	p.lost.Add(n)
	reason.Add(float64(n))
}

func (p *pipeline) OnEnd(s sdktrace.ReadOnlySpan) {
	switch {
	case !s.SpanContext().IsSampled():
	case p.closing.Load():
		p.lose(p.counters.shutdown, 1)
	case p.pending.Add(1) > p.room:
		p.pending.Add(-1)
		p.lose(p.counters.queueFull, 1)
		if !p.failures.failing.Load() {
			p.fullLog.Do(func() {
				slog.Warn("stageline: spans are being lost, because the collector takes them more slowly than they come",
					"hint", "check the collector, sample less, or raise OTEL_BSP_MAX_QUEUE_SIZE")
			})
		}
	default:
		p.SpanProcessor.OnEnd(s)
	}
}

func (p *pipeline) Shutdown(ctx context.Context) error {
	if p.closing.Swap(true) {
		return nil
	}
	err := p.SpanProcessor.Shutdown(ctx)
	p.abandon()
	if n := p.pending.Swap(0); n > 0 {
		p.lose(p.counters.shutdown, n)
	}
	return err
}

// countingExporter is the pipeline's other end. It returns no error, which the
// SDK would print once for every batch.
type countingExporter pipeline

// rejectedPattern reads a partial success, whose type the exporters keep to themselves.
var rejectedPattern = regexp.MustCompile(`^[^"]*?OTLP partial success: (?s:.*) \((\d+) spans rejected\)$`)

func (c *countingExporter) ExportSpans(ctx context.Context, spans []sdktrace.ReadOnlySpan) error {
	p := (*pipeline)(c)
	if p.abandoned.Err() != nil {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(p.abandoned, cancel)
	err := p.exporter.ExportSpans(ctx, spans)
	if !stop() {
		return nil // Shutdown counts these
	}

	total, lost := int64(len(spans)), int64(0)
	if err != nil {
		lost = total
		if m := rejectedPattern.FindStringSubmatch(err.Error()); m != nil {
			rejected, _ := strconv.ParseInt(m[1], 10, 64) // too large gives the largest
			lost = min(rejected, total)
		}
	}
	p.failures.report(err)
	p.lose(p.counters.exportFailed, lost)
	p.counters.exported.Add(float64(total - lost))
	p.pending.Add(-total)
	return nil
}

func (c *countingExporter) Shutdown(ctx context.Context) error { return c.exporter.Shutdown(ctx) }

const logInterval = 5 * time.Minute

// failureLog tells of failed exports without flooding the log.
type failureLog struct {
	what    string
	to      destination
	rarely  rate.Sometimes
	failing atomic.Bool
}

func newFailureLog(what string, to destination) *failureLog {
	return &failureLog{what: what, to: to, rarely: rate.Sometimes{Interval: logInterval}}
}

func (l *failureLog) report(err error) {
	l.failing.Store(err != nil)
	if err == nil {
		return
	}
	l.rarely.Do(func() {
		slog.Warn("stageline: could not export "+l.what,
			"endpoint", l.to.endpoint, "protocol", l.to.protocol, "error", names.Clip(err.Error(), 1024),
			"hint", "is the collector up? OTLP over HTTP is usually on port 4318, and gRPC (OTEL_EXPORTER_OTLP_PROTOCOL=grpc) on 4317")
	})
}
