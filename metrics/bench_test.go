package metrics

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// BenchmarkObserve sets one observation beside client_golang's, with the same buckets.
func BenchmarkObserve(b *testing.B) {
	bounds := prometheus.ExponentialBuckets(.0001, 2.2, 18)
	ours := newHistogramVec("ours", "", bounds, true).with()
	theirs := prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "theirs", Buckets: bounds, NativeHistogramBucketFactor: 1.1, NativeHistogramMaxBucketNumber: maxNativeBuckets,
	})
	run := func(name string, observe func(time.Duration)) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			b.RunParallel(func(pb *testing.PB) {
				for i := time.Duration(0); pb.Next(); i++ {
					observe((1 + i%1000) * 10 * time.Microsecond)
				}
			})
		})
	}
	run("stageline", func(d time.Duration) { ours.observe(d, exemplar{}) })
	run("client_golang", func(d time.Duration) { theirs.Observe(d.Seconds()) })
}
