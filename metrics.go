package stageline

import (
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"
	"golang.org/x/time/rate"
)

// metricsHandler serves the series of own and of the default registry. A collector
// that fails is logged, and hides no other collector's series.
func metricsHandler(own prometheus.Gatherer) http.Handler {
	warning := &rate.Sometimes{Interval: time.Minute}
	gather := func() ([]*dto.MetricFamily, error) {
		families, err := gatherWithDefault(own)
		if err != nil {
			warning.Do(func() { slog.Warn("stageline: /metrics leaves out series that could not be gathered", "error", err) })
		}
		return families, err
	}
	return promhttp.HandlerFor(prometheus.GathererFunc(gather),
		promhttp.HandlerOpts{EnableOpenMetrics: true, ErrorHandling: promhttp.ContinueOnError})
}

// gatherWithDefault takes a series that both registries have, as they do those of
// the Go runtime and the process, from own alone.
func gatherWithDefault(own prometheus.Gatherer) ([]*dto.MetricFamily, error) {
	// A program may have replaced DefaultRegisterer and left DefaultGatherer alone.
	program, ok := prometheus.DefaultRegisterer.(prometheus.Gatherer)
	if !ok {
		program = prometheus.DefaultGatherer
	}
	families, ownErr := own.Gather()
	if registry, ok := program.(*prometheus.Registry); ok && own == prometheus.Gatherer(registry) {
		return families, ownErr
	}
	others, othersErr := program.Gather()

	have := make(map[string][]*dto.Metric, len(families))
	for _, family := range families {
		have[family.GetName()] = family.GetMetric()
	}
	for _, family := range others {
		family.Metric = slices.DeleteFunc(family.Metric, func(m *dto.Metric) bool {
			return slices.ContainsFunc(have[family.GetName()], func(ours *dto.Metric) bool { return sameLabels(m, ours) })
		})
		if len(family.Metric) > 0 {
			families = append(families, family)
		}
	}
	// Gatherers joins the families of one name, and reports those that disagree.
	merged, err := prometheus.Gatherers{
		prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return families, nil }),
	}.Gather()
	return merged, errors.Join(ownErr, othersErr, err)
}

// sameLabels relies on a registry sorting the labels of each series.
func sameLabels(a, b *dto.Metric) bool {
	return slices.EqualFunc(a.GetLabel(), b.GetLabel(), func(x, y *dto.LabelPair) bool {
		return x.GetName() == y.GetName() && x.GetValue() == y.GetValue()
	})
}
