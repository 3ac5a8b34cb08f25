//go:build !race

package bench_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// The race detector allocates for itself, so these run without it.

func allocations(t *testing.T, runs int, do func() error) float64 {
	return testing.AllocsPerRun(runs, func() {
		if err := do(); err != nil {
			t.Error(err)
		}
	})
}

func TestAllocations(t *testing.T) {
	// These are for a provider of the program's own. ./cost checks those under Start.
	for _, c := range []struct {
		sampled    bool
		line, wrap float64
	}{{false, 24, 23}, {true, 100, 44}} {
		line := allocations(t, 3000, newRig(t, c.sampled).line(testkit.ReferenceLine(testkit.Nothing)...))
		assert.LessOrEqual(t, line, c.line, "the reference line, sampled=%v", c.sampled)
		assert.Less(t, line, allocations(t, 3000, newRig(t, c.sampled).byHand()))

		wrap := allocations(t, 3000, requester(httpline.Wrap(newRig(t, c.sampled).app(), plain())))
		assert.LessOrEqual(t, wrap, c.wrap, "Wrap, sampled=%v", c.sampled)
		assert.Less(t, wrap, allocations(t, 3000, requester(newRig(t, c.sampled).otelhttp(plain()))))
	}
}

func TestAllocationsGrowNoFasterThanTheWork(t *testing.T) {
	for name, build := range work {
		usual, tenfold := allocations(t, 20, build(newRig(t, false), 1)), allocations(t, 20, build(newRig(t, false), 10))
		assert.LessOrEqual(t, tenfold, 11*usual, name) // the runtime allocates a little for more goroutines
	}
}
