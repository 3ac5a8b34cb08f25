package metrics

import (
	"math"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

const (
	// nativeSchema gives eight buckets to each power of two, so each is 9% wider
	// than the one before.
	nativeSchema = 3
	// maxNativeBuckets bounds the buckets in a scrape. Past it they are merged in pairs.
	maxNativeBuckets = 160
)

// nativeBounds are the upper bounds of the buckets from 0.5 up to 1, in the form
// that math.Frexp returns: 2^(i/8) / 2.
var nativeBounds = func() (bounds [1 << nativeSchema]float64) {
	for i := range bounds {
		bounds[i] = math.Exp2(float64(i)/float64(len(bounds)) - 1)
	}
	return bounds
}()

// nativeBuckets are the buckets of a native histogram. Bucket k ends at 2^(k/8)
// seconds, so every time.Duration falls into one of about 500.
type nativeBuckets struct {
	zeros  uint64
	first  int32 // the bucket of counts[0]
	counts []uint64
}

func (b *nativeBuckets) add(seconds float64) {
	if seconds == 0 {
		b.zeros++
		return
	}
	fraction, exponent := math.Frexp(seconds)
	k := int32(exponent-1) << nativeSchema //nolint:gosec // A float's exponent has 11 bits.
	for _, bound := range &nativeBounds {
		if fraction > bound {
			k++
		}
	}
	b.addTo(k, 1)
}

func (b *nativeBuckets) addTo(k int32, n uint64) {
	switch i := int(k - b.first); {
	case len(b.counts) == 0:
		b.first, b.counts = k, []uint64{0}
	case i < 0:
		b.first, b.counts = k, append(make([]uint64, -i), b.counts...)
	case i >= len(b.counts):
		b.counts = append(b.counts, make([]uint64, i+1-len(b.counts))...)
	}
	b.counts[k-b.first] += n
}

func (b *nativeBuckets) clone() nativeBuckets {
	return nativeBuckets{b.zeros, b.first, slices.Clone(b.counts)}
}

// used yields the buckets that are not empty, in order.
func (b *nativeBuckets) used(yield func(k int32, n uint64) bool) {
	k := b.first
	for _, n := range b.counts {
		if n > 0 && !yield(k, n) {
			return
		}
		k++
	}
}

func (b *nativeBuckets) write(m *dto.Histogram) {
	m.ZeroThreshold, m.ZeroCount = new(prometheus.DefNativeHistogramZeroThreshold), new(b.zeros)
	schema := int32(nativeSchema)
	m.PositiveSpan, m.PositiveDelta = b.encode()
	for len(m.PositiveDelta) > maxNativeBuckets {
		wider := &nativeBuckets{}
		for k, n := range b.used {
			wider.addTo((k+1)>>1, n)
		}
		b, schema = wider, schema-1
		m.PositiveSpan, m.PositiveDelta = b.encode()
	}
	m.Schema = &schema
}

// encode returns the runs of buckets that are not empty, and each count as its
// difference from the one before.
func (b *nativeBuckets) encode() (spans []*dto.BucketSpan, deltas []int64) {
	var next int32
	var previous uint64
	for k, n := range b.used {
		if spans == nil || k != next {
			spans = append(spans, &dto.BucketSpan{Offset: new(k - next), Length: new(uint32(0))})
		}
		*spans[len(spans)-1].Length++
		deltas = append(deltas, int64(n-previous)) //nolint:gosec // A fall wraps around to the negative number.
		next, previous = k+1, n
	}
	return spans, deltas
}
