//go:build !race

package bench_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// The race detector allocates for itself, so these run without it.

func allocations(t *testing.T, do func() error) float64 {
	return testing.AllocsPerRun(500, func() {
		if err := do(); err != nil {
			t.Error(err)
		}
	})
}

func TestAllocations(t *testing.T) {
	for _, c := range []struct {
		sampled    bool
		line, wrap float64
	}{{false, 0, 0}, {true, 0, 0}} {
		line := allocations(t, newRig(t, c.sampled).line(testkit.ReferenceLine(testkit.Nothing)...))
		assert.LessOrEqual(t, line, c.line, "the reference line, sampled=%v", c.sampled)
		assert.Less(t, line, allocations(t, newRig(t, c.sampled).byHand(true)))

		wrap := allocations(t, requester(httpline.Wrap(newRig(t, c.sampled).app(), plain())))
		assert.LessOrEqual(t, wrap, c.wrap, "Wrap, sampled=%v", c.sampled)
	}
}

func TestAllocationsGrowNoFasterThanTheWork(t *testing.T) {
	for name, build := range work {
		usual, tenfold := allocations(t, build(newRig(t, false), 1)), allocations(t, build(newRig(t, false), 10))
		assert.LessOrEqual(t, tenfold, 10.1*usual, name)
	}
}
