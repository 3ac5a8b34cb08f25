//go:build unix

package main

import (
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// TestMain lets the test's binary stand in for the program as a child.
func TestMain(m *testing.M) {
	if slices.Contains(os.Args, "-child") {
		main()
		return
	}
	os.Exit(m.Run())
}

// TestEveryContenderDeliversItsSpans asserts nothing about time.
func TestEveryContenderDeliversItsSpans(t *testing.T) {
	*duration = 20 * time.Millisecond
	allocated := map[contender]float64{}
	for _, c := range contenders {
		if c.setup != onBase {
			m, err := runChild(c)
			require.NoError(t, err, c.name())
			assert.Positive(t, m.Microseconds, c.name())
			assert.Positive(t, m.BytesSent, c.name())
			allocated[c] = m.Allocations
		}
	}
	for _, w := range []work{routed, routedRarely, fiveCalls} {
		assert.Less(t, allocated[contender{w, underStart}], allocated[contender{w, peer}], "allocations, export included, for %s", w.name)
	}
}

func TestADroppedSpanVoidsAMeasurement(t *testing.T) {
	all, rare := contender{routed, underStart}, contender{fiveCalls, underStart}
	require.NoError(t, received{requests: 100, spans: 300}.check(all, measurement{Requests: 100}))
	assert.Error(t, received{requests: 100, spans: 299}.check(all, measurement{Requests: 100}))
	assert.Error(t, received{requests: 99, spans: 297}.check(all, measurement{Requests: 100}))

	sent := measurement{Requests: 100_000, Slow: 10}
	require.NoError(t, received{requests: 1000, slow: 10, spans: 8000}.check(rare, sent))
	assert.Error(t, received{requests: 1000, slow: 9, spans: 8000}.check(rare, sent))
	assert.Error(t, received{requests: 700, slow: 10, spans: 5600}.check(rare, sent))
}
