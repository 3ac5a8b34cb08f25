package viewer

import (
	"math"
	"math/bits"
	"sync/atomic"
	"time"
)

const (
	tick      = 64 * time.Nanosecond // the width of the first buckets
	perOctave = 16                   // so a bucket's middle is within about 3% of its values
	subBits   = 4                    // log2 of perOctave
	buckets   = 34 * perOctave       // up to about 2.4 hours
)

// histogram counts durations without a lock, in buckets that widen with them.
type histogram struct {
	counts [buckets]atomic.Int64
	// The extremes make a quantile exact where all values are alike. The least is
	// stored as its distance from the largest duration, so that zero means none.
	most, leastBelowMax atomic.Int64
}

func (h *histogram) observe(d time.Duration) {
	d = max(d, 0)
	raise(&h.most, int64(d))
	raise(&h.leastBelowMax, math.MaxInt64-int64(d))
	h.counts[bucketOf(d)].Add(1)
}

func raise(a *atomic.Int64, to int64) {
	for old := a.Load(); to > old && !a.CompareAndSwap(old, to); {
		old = a.Load()
	}
}

func bucketOf(d time.Duration) int {
	ticks := int64(d / tick)
	shift := max(bits.Len64(uint64(ticks))-subBits-1, 0) //nolint:gosec // Never negative.
	return min(shift*perOctave+int(ticks>>shift), buckets-1)
}

func middleOf(bucket int) time.Duration {
	shift := max(bucket/perOctave-1, 0)
	width := tick << shift
	return time.Duration(bucket-shift*perOctave)*width + width/2
}

// summary reads the counts once, so that its figures agree while runs go on.
func (h *histogram) summary() latency {
	var counts [buckets]int64
	var l latency
	for i := range counts {
		counts[i] = h.counts[i].Load()
		l.Runs += counts[i]
	}
	if l.Runs == 0 {
		return l
	}
	least, most := time.Duration(math.MaxInt64-h.leastBelowMax.Load()), time.Duration(h.most.Load())
	percentile := func(p int64) millis {
		i := 0
		for rank := (l.Runs*p + 99) / 100; rank > counts[i]; i++ {
			rank -= counts[i]
		}
		return millis(min(max(middleOf(i), least), most))
	}
	l.P50, l.P95 = percentile(50), percentile(95)
	return l
}
