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

// The burst is spent during warmUp, and period is what is measured.
const warmUp, period = 10 * time.Second, time.Minute

// BenchmarkSampling keeps slow requests in flight, and reports what sampling takes
// after its burst, in percent of one core. own-% is what the sampler counted.
// process-% is the CPU time of the whole process, the garbage collector included,
// beyond that of the same load without a sampler. named-% is the share of the
// requests that got a cause. Use -benchtime 1x.
func BenchmarkSampling(b *testing.B) {
	for _, c := range []struct {
		goroutines, requests int
		each                 time.Duration
	}{
		{20, 1, 700 * time.Millisecond}, {100, 100, 2 * time.Second},
		{10_000, 100, 2 * time.Second}, {10_000, 10_000, 20 * time.Second}, {100_000, 100, 2 * time.Second},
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
				without, with := underLoad(b, false, c.requests, c.each), underLoad(b, true, c.requests, c.each)
				b.ReportMetric(100*with.own/period.Seconds(), "own-%")
				b.ReportMetric(100*(with.process-without.process)/period.Seconds(), "process-%")
				b.ReportMetric(100*with.named/with.slow, "named-%")
				b.ReportMetric(with.profiles, "profiles")
				b.ReportMetric(float64(len(log.Lines())), "warnings")
				b.ReportMetric(0, "ns/op")
			}
		})
	}
}

// totals are seconds of CPU time, and counts.
type totals struct{ process, own, profiles, slow, named float64 }

// underLoad has so many requests in flight, and returns what was added to the totals during period.
func underLoad(b *testing.B, sampled bool, requests int, each time.Duration) totals {
	var slow, named atomic.Int64
	runner, registry := benchRunner(b, sampled, lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
		if slow.Add(1); rec.Cause != nil && rec.Cause.Kind != lifecycle.CauseUnknown {
			named.Add(1)
		}
	}))
	read := func() totals {
		series := testkit.Gather(b, registry)
		return totals{
			processTime(b).Seconds(), series.Value("lifecycle_stack_cpu_seconds_total"), series.Value("lifecycle_stack_profiles_total"),
			float64(slow.Load()), float64(named.Load()),
		}
	}
	runtime.GC()
	end := time.Now().Add(warmUp + period + time.Second)
	var wg sync.WaitGroup
	defer wg.Wait()
	for i := range requests {
		wg.Go(func() {
			// The first requests differ in length, so that the later ones do not begin together.
			for d := each * time.Duration(i+1) / time.Duration(requests); time.Now().Before(end); d = each {
				handle(runner, func(context.Context) error { nap(min(d, time.Until(end))); return nil })
			}
		})
	}
	time.Sleep(warmUp)
	from := read()
	time.Sleep(period)
	to := read()
	return totals{to.process - from.process, to.own - from.own, to.profiles - from.profiles, to.slow - from.slow, to.named - from.named}
}

func processTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func benchRunner(b *testing.B, sampled bool, observers ...lifecycle.Observer) (*lifecycle.Runner, *prometheus.Registry) {
	registry := prometheus.NewRegistry()
	if !sampled {
		return testkit.App(b, lifecycle.Observe(observers...)), registry
	}
	sampler, err := stacks.New(stacks.Registry(registry))
	require.NoError(b, err)
	b.Cleanup(sampler.Shutdown)
	return testkit.App(b, lifecycle.Observe(append(observers, sampler)...)), registry
}
