package viewer

import (
	"math/bits"
	"time"
)

const (
	tick      = 64 * time.Nanosecond // the width of the first buckets
	perOctave = 16                   // so a bucket's middle is within about 3% of its values
	subBits   = 4                    // log2 of perOctave
	octaves   = 34                   // up to about 2.4 hours
	buckets   = octaves * perOctave
)

// histogram counts durations in buckets that widen with them. Most durations fall
// in a few octaves, so an octave gets its buckets when it is first used.
type histogram struct {
	count int64
	// The extremes make a quantile exact where all values are alike.
	least, most time.Duration
	octaves     [octaves]*[perOctave]int64
}

func (h *histogram) observe(d time.Duration) {
	d = max(d, 0)
	h.widen(d, d)
	h.count++
	bucket := bucketOf(d)
	h.octave(bucket / perOctave)[bucket%perOctave]++
}

func (h *histogram) widen(least, most time.Duration) {
	if h.count == 0 {
		h.least = least
	}
	h.least, h.most = min(h.least, least), max(h.most, most)
}

func (h *histogram) octave(i int) *[perOctave]int64 {
	if h.octaves[i] == nil {
		h.octaves[i] = new([perOctave]int64)
	}
	return h.octaves[i]
}

func (h *histogram) add(other *histogram) {
	if other.count == 0 {
		return
	}
	h.widen(other.least, other.most)
	h.count += other.count
	for i, from := range other.octaves {
		if from != nil {
			to := h.octave(i)
			for k, n := range from {
				to[k] += n
			}
		}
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

func (h *histogram) summary() latency {
	return latency{Runs: h.count, P50: h.percentile(50), P95: h.percentile(95)}
}

func (h *histogram) percentile(p int64) millis {
	rank := (h.count*p + 99) / 100
	for i, counts := range h.octaves {
		if counts == nil {
			continue
		}
		for k, n := range counts {
			if rank -= n; rank <= 0 {
				return millis(min(max(middleOf(i*perOctave+k), h.least), h.most))
			}
		}
	}
	return 0
}
