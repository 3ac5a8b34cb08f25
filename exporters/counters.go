package exporters

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/internal/register"
)

// spanCounters say what became of spans. Each span is in exactly one of them.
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

// unregisteredCounters are for an exporter whose spans another one counts already.
func unregisteredCounters() *spanCounters {
	c := prometheus.NewCounter(prometheus.CounterOpts{Name: "unregistered"})
	return &spanCounters{c, c, c, c}
}
