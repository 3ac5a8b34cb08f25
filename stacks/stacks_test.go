package stacks_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace"
)

// goroutineLabels returns those of the calling goroutine, as a profile prints them.
func goroutineLabels(t *testing.T) string {
	var text bytes.Buffer
	assert.NoError(t, pprof.Lookup("goroutine").WriteTo(&text, 1))
	for entry := range strings.SplitSeq(text.String(), "\n\n") {
		if strings.Contains(entry, "stacks_test.goroutineLabels") {
			_, labels, _ := strings.Cut(entry, "# labels: ")
			labels, _, _ = strings.Cut(labels, "\n")
			return labels
		}
	}
	return "not found"
}

func TestLabelsAreAddedToTheProgramsOwnAndRestored(t *testing.T) {
	provider := sdktrace.NewTracerProvider(sdktrace.WithSampler(sdktrace.NeverSample()))
	var inCommand, inHandler string
	s := newService(t, lifecycle.Observe(trace.New(provider)), lifecycle.Module("shop",
		lifecycle.On(lifecycle.StageResolvePageDeps, "cart", func(context.Context) error { inCommand = goroutineLabels(t); return nil })))
	pprof.Do(t.Context(), pprof.Labels("tenant", "a"), func(ctx context.Context) {
		s.serveCall(ctx, func(context.Context, *lifecycle.Call) { inHandler = goroutineLabels(t) })
		assert.JSONEq(t, `{"tenant":"a"}`, goroutineLabels(t))
	})
	id := hex.EncodeToString(s.records.Next(t).Trace.SpanID[:])
	assert.Equal(t, `{"lifecycle_command":"shop/cart", "lifecycle_stage":"resolve_page_deps", "span_id":"`+id+`", "tenant":"a"}`, inCommand)
	assert.Equal(t, `{"lifecycle_command":"handler", "lifecycle_stage":"generate_page", "span_id":"`+id+`", "tenant":"a"}`, inHandler)
}

func TestLabelsAreRestoredAfterAPanic(t *testing.T) {
	s := newService(t)
	assert.Panics(t, func() { handle(s.runner, func(context.Context) error { panic("broken") }) })
	assert.Empty(t, goroutineLabels(t))
}

func TestNothingIsSampledWhileNoRunIsOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		for range 100 {
			s.serve(func(context.Context) { nap(budget/5 - time.Millisecond) })
		}
		assert.Zero(t, s.count("profiles")+s.count("profiles_skipped"))

		time.Sleep(budget)
		before := s.count("cpu_seconds")
		time.Sleep(time.Hour)
		assert.Equal(t, before, s.count("cpu_seconds"), "without runs the watchdog does not even wake")
		assert.Equal(t, "sleep stacks_test.nap", summary(s.serve(func(context.Context) { nap(slow) })))
	})
}

func TestAStageWithoutABudgetIsNotSampled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t, lifecycle.Budget(lifecycle.StageGeneratePage, lifecycle.NoBudget))
		assert.Nil(t, s.serve(func(context.Context) { nap(slow) }))
		assert.Zero(t, s.count("profiles"))
	})
}

func TestOneProfileServesEveryRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() {
				assert.Equal(t, "sleep stacks_test.nap", summary(s.serve(func(context.Context) { nap(slow) })))
			})
		}
		wg.Wait()
		assert.LessOrEqual(t, s.count("profiles"), 19.0, "from 2 s to 10 s by quarters, and to 30 s by eighths")
	})
}

func TestSamplesPastTheLimitAreDroppedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		cause := s.serve(func(context.Context) {
			otherNap(3 * time.Minute)
			nap(12 * time.Minute)
		})
		assert.Equal(t, "sleep stacks_test.nap", summary(cause))
		assert.InEpsilon(t, 12, cause.Duration.Minutes(), 0.05)
		kept := s.count("profiles") - s.count("samples_dropped")
		assert.Positive(t, s.count("samples_dropped"))
		assert.LessOrEqual(t, kept, 64.0)
	})
}

func TestAStackHasAtMost128Frames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cause := newService(t).serve(func(context.Context) {
			var wg sync.WaitGroup
			wg.Go(func() { recurse(500) })
			wg.Wait()
		})
		require.NotNil(t, cause)
		assert.LessOrEqual(t, len(cause.Stack), 128)
		assert.Contains(t, cause.Stack, cause.Frame)
	})
}

func TestShutdownStopsSamplingAndNoRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(t)
		s.sampler.Shutdown()
		s.sampler.Shutdown()
		for range 3 {
			assert.Equal(t, "unknown: too few stack samples (0)", summary(s.serve(func(context.Context) { nap(slow) })))
		}
		assert.Zero(t, s.count("profiles"))
	})
}

func TestApplicationSaysWhoseFunctionsAreNamed(t *testing.T) {
	for prefix, want := range map[string]string{
		"golang.org/x/sync/...": "sleep errgroup.(*Group).Go.func1",
		// Nothing is the application's, so the nearest function of a library is named.
		"golang.org/x/syn": "sleep stacks_test.nap",
	} {
		synctest.Test(t, func(t *testing.T) {
			sampler, err := stacks.New(stacks.Application(prefix))
			require.NoError(t, err)
			defer sampler.Shutdown()
			s := &service{t: t, runner: testkit.App(t, lifecycle.Observe(sampler), lifecycle.Budget(lifecycle.StageGeneratePage, budget))}
			assert.Equal(t, want, summary(s.serve(inErrgroup)), prefix)
		})
	}
}

func TestBadSetupIsNamed(t *testing.T) {
	for _, prefix := range []string{"", "./internal", "/src/shop", "example.com/*", "a, b"} {
		_, err := stacks.New(nil, stacks.Application(prefix))
		assert.ErrorContains(t, err, `prefix "`+prefix+`" is not an import path`)
	}

	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.NewGauge(prometheus.GaugeOpts{Name: "lifecycle_stack_profiles_total"}))
	_, err := stacks.New(stacks.Registry(registry))
	assert.ErrorContains(t, err, "lifecycle_stack_profiles_total")

	_, err = lifecycle.New(lifecycle.Observe(newService(t).sampler, newService(t).sampler))
	assert.ErrorContains(t, err, "several observers sample stacks")
}

func TestAQuickRequestPaysFourAllocations(t *testing.T) {
	sampler, err := stacks.New()
	require.NoError(t, err)
	defer sampler.Shutdown()
	allocations := func(runner *lifecycle.Runner) float64 {
		return testing.AllocsPerRun(1000, func() { handle(runner, testkit.Nothing) })
	}
	assert.LessOrEqual(t, allocations(testkit.App(t, lifecycle.Observe(sampler)))-allocations(testkit.App(t)), 4.0)
}
