//go:build unix

package stacks_test

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/stacks"
)

// BenchmarkQuickRequest shows what a request pays that is never sampled: the
// difference between its two results.
func BenchmarkQuickRequest(b *testing.B) {
	for _, sampled := range []bool{false, true} {
		b.Run(fmt.Sprint("stacks=", sampled), func(b *testing.B) {
			runner, _ := benchRunner(b, sampled)
			b.ReportAllocs()
			for b.Loop() {
				handle(runner, testkit.Nothing)
			}
		})
	}
}

// BenchmarkSampling keeps slow requests in flight for a minute, and reports what
// sampling took after its burst, in percent of one core. own-% is what the sampler
// counted. process-% is the CPU time of the whole process, the garbage collector
// included, beyond that of the same load without a sampler. named-% is the share of
// slow requests that got a cause. Use -benchtime 1x.
func BenchmarkSampling(b *testing.B) {
	const period, burst = time.Minute, 200 * time.Millisecond
	percent := func(cpu time.Duration) float64 { return 100 * max(cpu-burst, 0).Seconds() / period.Seconds() }
	for _, c := range []struct {
		goroutines, requests int
		each                 time.Duration
	}{
		{100, 100, 2 * time.Second}, {10_000, 100, 2 * time.Second}, {10_000, 10_000, 20 * time.Second}, {100_000, 100, 2 * time.Second},
	} {
		b.Run(fmt.Sprintf("goroutines=%d/requests=%d", c.goroutines, c.requests), func(b *testing.B) {
			log := testkit.CaptureLog(b)
			var idle sync.WaitGroup
			defer idle.Wait()
			done := make(chan struct{})
			defer close(done)
			for range c.goroutines - c.requests {
				idle.Go(func() { <-done })
			}
			for b.Loop() {
				bare, _ := benchRunner(b, false)
				without := keepBusy(b, bare, c.requests, c.each, period)
				var slowRuns, named atomic.Int64
				runner, registry := benchRunner(b, true, lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
					if rec.Cause != nil {
						slowRuns.Add(1)
					}
					if rec.Cause != nil && rec.Cause.Kind != lifecycle.CauseUnknown {
						named.Add(1)
					}
				}))
				with := keepBusy(b, runner, c.requests, c.each, period)

				series := testkit.Gather(b, registry)
				b.ReportMetric(percent(time.Duration(series.Value("lifecycle_stack_cpu_seconds_total")*float64(time.Second))), "own-%")
				b.ReportMetric(percent(with-without), "process-%")
				b.ReportMetric(100*float64(named.Load())/float64(slowRuns.Load()), "named-%")
				b.ReportMetric(series.Value("lifecycle_stack_profiles_total"), "profiles")
				b.ReportMetric(series.Value("lifecycle_stack_profiles_skipped_total"), "skipped")
				b.ReportMetric(float64(len(log.Lines())), "warnings")
				b.ReportMetric(0, "ns/op")
			}
		})
	}
}

// keepBusy has so many requests in flight throughout period, and returns the CPU
// time of the process.
func keepBusy(b *testing.B, runner *lifecycle.Runner, requests int, each, period time.Duration) time.Duration {
	runtime.GC()
	before, end := processTime(b), time.Now().Add(period)
	var wg sync.WaitGroup
	for i := range requests {
		wg.Go(func() {
			// The first requests differ in length, so that the later ones do not begin together.
			for d := each * time.Duration(i+1) / time.Duration(requests); time.Now().Before(end); d = each {
				handle(runner, func(context.Context) error { nap(min(d, time.Until(end))); return nil })
			}
		})
	}
	wg.Wait()
	return processTime(b) - before
}

func processTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func benchRunner(b *testing.B, sampled bool, observers ...lifecycle.Observer) (*lifecycle.Runner, *prometheus.Registry) {
	if !sampled {
		return testkit.App(b), nil
	}
	registry := prometheus.NewRegistry()
	sampler, err := stacks.New(stacks.Registry(registry))
	require.NoError(b, err)
	b.Cleanup(sampler.Shutdown)
	return testkit.App(b, lifecycle.Observe(append(observers, sampler)...)), registry
}
