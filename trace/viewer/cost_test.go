package viewer_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/lifecycle"
)

// ordinary returns one run of five stages and six commands, one with a step.
func ordinary(t testing.TB, observers ...lifecycle.Observer) func() {
	app, err := lifecycle.New(lifecycle.Observe(observers...),
		lifecycle.On(lifecycle.StageCustomerStart, "start", nothing), lifecycle.On(user, "session", nothing),
		lifecycle.On(deps, "stock", nothing),
		lifecycle.On(deps, "catalog", func(ctx context.Context) error { return lifecycle.Step(ctx, "query", nothing) }),
		lifecycle.On(lifecycle.StageGeneratePage, "render", nothing), lifecycle.On(lifecycle.StageClear, "audit", nothing))
	require.NoError(t, err)
	return func() { _ = app.Run(context.Background(), lifecycle.LineCustomer) }
}

func TestAnOrdinaryRunAllocatesNothingMore(t *testing.T) {
	bare, viewed := ordinary(t), ordinary(t, open())
	for range 256 { // each slot gets its room on the first lap
		viewed()
	}
	require.LessOrEqual(t, testing.AllocsPerRun(200, viewed), testing.AllocsPerRun(200, bare))
}

func BenchmarkRun(b *testing.B) {
	for _, tc := range []struct {
		name string
		run  func()
	}{{"bare", ordinary(b)}, {"viewer", ordinary(b, open())}} {
		b.Run(tc.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				tc.run()
			}
		})
		b.Run(tc.name+"-parallel", func(b *testing.B) {
			b.ReportAllocs()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					tc.run()
				}
			})
		})
	}
}
