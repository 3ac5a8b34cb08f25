package metrics_test

import (
	"context"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/metrics"
)

// bucketsOf lists the native buckets that are not empty.
func bucketsOf(h *dto.Histogram) map[int32]int64 {
	buckets, deltas := map[int32]int64{}, h.GetPositiveDelta()
	var k int32
	var n int64
	for _, span := range h.GetPositiveSpan() {
		k += span.GetOffset()
		for range span.GetLength() {
			if n += deltas[0]; n != 0 {
				buckets[k] = n
			}
			k, deltas = k+1, deltas[1:]
		}
	}
	return buckets
}

// assertAsClientGolang runs a line once for each duration, and compares its
// histogram with one of client_golang's that has the given growth factor.
func assertAsClientGolang(t *testing.T, factor float64, durations []time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		bounds := []float64{0, .001, .25, 1, 60, math.Inf(1)}
		reg := prometheus.NewPedanticRegistry()
		theirs := prometheus.NewHistogram(prometheus.HistogramOpts{Name: "theirs", Buckets: bounds, NativeHistogramBucketFactor: factor})
		reg.MustRegister(theirs)
		var next time.Duration
		app := testkit.App(t, observe(t, reg, metrics.Buckets(bounds...)),
			lifecycle.On(user, "wait", func(context.Context) error { time.Sleep(next); return nil }))
		for _, next = range durations {
			require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
			theirs.Observe(next.Seconds())
		}
		s := testkit.Gather(t, reg)
		want, got := s.Select("theirs")[0].GetHistogram(), s.Select("lifecycle_command_duration_seconds")[0].GetHistogram()
		assert.Equal(t, bucketsOf(want), bucketsOf(got))
		// Their spans may hold empty buckets, which mean nothing.
		want.PositiveSpan, want.PositiveDelta, got.PositiveSpan, got.PositiveDelta = nil, nil, nil, nil
		assert.Equal(t, want.String(), got.String())
	})
}

func TestHistogramsAreThoseOfClientGolang(t *testing.T) {
	duration := rapid.Custom(func(t *rapid.T) time.Duration {
		return time.Duration(rapid.Int64Range(0, 1<<rapid.IntRange(0, 44).Draw(t, "bits")).Draw(t, "ns"))
	})
	for seed := range 50 {
		assertAsClientGolang(t, 1.1, rapid.SliceOfN(duration, 0, 100).Example(seed))
	}
	var edges []time.Duration
	for k := -40.0; k <= 40; k++ {
		edge := time.Duration(math.Exp2(k/8) * 1e9)
		edges = append(edges, edge-1, edge, edge+1)
	}
	assertAsClientGolang(t, 1.1, append(edges, 0, 1, ms, ms+1, time.Minute, time.Minute+1))
}

func TestAWideSpreadOfDurationsGetsWiderNativeBuckets(t *testing.T) {
	var durations []time.Duration
	for d := time.Microsecond; d < time.Hour; d += d / 20 {
		durations = append(durations, d)
	}
	assertAsClientGolang(t, 1.2, durations)
}

func TestAScrapeIsConsistentWhileRunsEnd(t *testing.T) {
	reg := prometheus.NewRegistry()
	app := testkit.App(t, observe(t, reg), lifecycle.On(user, "a", testkit.Nothing))
	const workers, runs = 4, 500
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			for range runs {
				assert.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
			}
		})
	}
	for count := int64(0); count < workers*runs && !t.Failed(); {
		h := testkit.Gather(t, reg).Select("lifecycle_line_duration_seconds", "line=customer")[0].GetHistogram()
		count = int64(h.GetZeroCount())
		for _, n := range bucketsOf(h) {
			count += n
		}
		assert.EqualValues(t, h.GetSampleCount(), count, "Prometheus refuses a native histogram whose buckets do not add up")
	}
	wg.Wait()
}
