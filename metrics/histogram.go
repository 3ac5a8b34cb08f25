package metrics

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/stageline/stageline/lifecycle"
)

// histogramVec is a family of histograms of durations. A request feeds four or
// more, and client_golang's own would be among the largest parts of its cost:
// they hash the native bucket, and allocate for each exemplar. A test holds these
// to the same output.
type histogramVec struct{ *prometheus.MetricVec }

func newHistogramVec(name, help string, bounds []float64, native bool, labels ...string) *histogramVec {
	desc := prometheus.NewDesc(name, help, labels, nil)
	return &histogramVec{prometheus.NewMetricVec(desc, func(values ...string) prometheus.Metric {
		return &histogram{
			desc: desc, labels: prometheus.MakeLabelPairs(desc, values), created: time.Now(),
			bounds: bounds, counts: make([]uint64, len(bounds)+1), hasNative: native,
		}
	})}
}

// with panics on a value that is not valid UTF-8, as WithLabelValues does.
func (v *histogramVec) with(values ...string) *histogram {
	m, err := v.GetMetricWithLabelValues(values...)
	if err != nil {
		panic(err)
	}
	return m.(*histogram) //nolint:forcetypeassert // The vector makes nothing else.
}

type histogram struct {
	mu     sync.Mutex
	sum    float64
	native nativeBuckets
	// counts and exemplars have an entry for each bound, and one for +Inf.
	counts    []uint64
	exemplars []exemplar // nil until there is one

	bounds    []float64
	hasNative bool
	desc      *prometheus.Desc
	labels    []*dto.LabelPair
	created   time.Time
}

// exemplar leads from an observation to its trace. The zero value is none.
type exemplar struct {
	trace    lifecycle.TraceID
	unixNano int64
	seconds  float64
}

func (h *histogram) observe(d time.Duration, e exemplar) {
	seconds := max(d, 0).Seconds()
	i := 0
	for i < len(h.bounds) && seconds > h.bounds[i] {
		i++
	}
	h.mu.Lock()
	h.sum += seconds
	h.counts[i]++
	if h.hasNative {
		h.native.add(seconds)
	}
	if e.unixNano != 0 {
		if h.exemplars == nil {
			h.exemplars = make([]exemplar, len(h.counts))
		}
		e.seconds = seconds
		h.exemplars[i] = e
	}
	h.mu.Unlock()
}

// Desc implements prometheus.Metric.
func (h *histogram) Desc() *prometheus.Desc { return h.desc }

// Write implements prometheus.Metric.
func (h *histogram) Write(out *dto.Metric) error {
	h.mu.Lock()
	sum, counts, exemplars, native := h.sum, slices.Clone(h.counts), slices.Clone(h.exemplars), h.native.clone()
	h.mu.Unlock()

	m := &dto.Histogram{SampleSum: &sum, CreatedTimestamp: timestamppb.New(h.created)}
	var total uint64
	for i, n := range counts {
		total += n
		bucket := &dto.Bucket{CumulativeCount: new(total), UpperBound: new(math.Inf(1))}
		if exemplars != nil {
			bucket.Exemplar = exemplars[i].proto()
		}
		if i < len(h.bounds) {
			*bucket.UpperBound = h.bounds[i]
		} else if bucket.Exemplar == nil {
			break // The last bucket is implied.
		}
		m.Bucket = append(m.Bucket, bucket)
		if h.hasNative && bucket.Exemplar != nil {
			m.Exemplars = append(m.Exemplars, bucket.Exemplar)
		}
	}
	m.SampleCount = &total
	if h.hasNative {
		native.write(m)
	}
	out.Label, out.Histogram = h.labels, m
	return nil
}

func (e exemplar) proto() *dto.Exemplar {
	if e.unixNano == 0 {
		return nil
	}
	return &dto.Exemplar{
		Label: []*dto.LabelPair{{Name: new("trace_id"), Value: new(e.trace.String())}},
		Value: &e.seconds, Timestamp: timestamppb.New(time.Unix(0, e.unixNano)),
	}
}
