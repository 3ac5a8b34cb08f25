package testkit

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/stretchr/testify/require"
)

// Series is one scrape. Its methods select by name and by "label=value", and
// add up what matches.
type Series []*dto.MetricFamily

// Scrape fetches url as Prometheus would for native histograms and exemplars.
func Scrape(t testing.TB, url string) Series {
	t.Helper()
	format := expfmt.NewFormat(expfmt.TypeProtoDelim)
	resp := Get(t, url, "Accept", string(format))
	require.Equal(t, http.StatusOK, resp.Status, resp.Body)
	var series Series
	for dec := expfmt.NewDecoder(strings.NewReader(resp.Body), format); ; {
		family := &dto.MetricFamily{}
		err := dec.Decode(family)
		if errors.Is(err, io.EOF) {
			return series
		}
		require.NoError(t, err)
		series = append(series, family)
	}
}

// Gather reads a registry without a socket.
func Gather(t testing.TB, reg prometheus.Gatherer) Series {
	t.Helper()
	families, err := reg.Gather()
	require.NoError(t, err)
	return families
}

// Select returns the series that match.
func (s Series) Select(name string, labels ...string) []*dto.Metric {
	var found []*dto.Metric
	for _, family := range s {
		if family.GetName() != name {
			continue
		}
		for _, m := range family.GetMetric() {
			var has []string
			for _, l := range m.GetLabel() {
				has = append(has, l.GetName()+"="+l.GetValue())
			}
			if !slices.ContainsFunc(labels, func(l string) bool { return !slices.Contains(has, l) }) {
				found = append(found, m)
			}
		}
	}
	return found
}

// Value is that of counters and gauges, or the sum of histograms.
func (s Series) Value(name string, labels ...string) (v float64) {
	for _, m := range s.Select(name, labels...) {
		v += m.GetCounter().GetValue() + m.GetGauge().GetValue() + m.GetHistogram().GetSampleSum()
	}
	return v
}

// Count is the number of observations of histograms.
func (s Series) Count(name string, labels ...string) (n int) {
	for _, m := range s.Select(name, labels...) {
		n += int(m.GetHistogram().GetSampleCount()) //nolint:gosec // Small.
	}
	return n
}

// Exemplars lists the trace ids on the classic buckets of histograms.
func (s Series) Exemplars(name string, labels ...string) (ids []string) {
	for _, m := range s.Select(name, labels...) {
		for _, b := range m.GetHistogram().GetBucket() {
			for _, l := range b.GetExemplar().GetLabel() {
				if l.GetName() == "trace_id" {
					ids = append(ids, l.GetValue())
				}
			}
		}
	}
	return ids
}

// Len counts the label sets of all lifecycle_* series.
func (s Series) Len() (n int) {
	for _, family := range s {
		if strings.HasPrefix(family.GetName(), "lifecycle_") {
			n += len(family.GetMetric())
		}
	}
	return n
}
