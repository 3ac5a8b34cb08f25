// Package soak_test puts bounded loads on stageline, and checks that nothing grows.
package soak_test

import (
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
)

// footprint is what must not grow with the number of requests.
type footprint struct{ heapKiB, goroutines, series int }

func measure(t *testing.T, tel *exporters.Telemetry) footprint {
	series := testkit.Gather(t, tel.Registry()).Len()
	runtime.GC()
	runtime.GC() // the second empties the pools
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	return footprint{int(mem.HeapAlloc >> 10), runtime.NumGoroutine(), series}
}

// newCollector starts one that keeps no span, and sets the environment for it.
func newCollector(t *testing.T, env ...string) *testkit.Collector {
	c := testkit.NewCollector(t)
	c.Break(accept)
	testkit.CleanEnv(t, append(env, "OTEL_EXPORTER_OTLP_ENDPOINT", c.HTTP)...)
	return c
}

func accept(http.ResponseWriter, *http.Request) {}

// load calls send n times, from a few goroutines.
func load(clients, n int, send func(i int)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	for range clients {
		wg.Go(func() {
			for i := next.Add(1); i <= int64(n); i = next.Add(1) {
				send(int(i))
			}
		})
	}
	wg.Wait()
}
