package viewer_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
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

// routed returns one request to a plain handler behind a mux.
func routed(t testing.TB, observers ...lifecycle.Observer) func() {
	app, err := lifecycle.New(lifecycle.Observe(observers...))
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", answers(http.StatusOK))
	h, req := httpline.Wrap(app, mux), httptest.NewRequest(http.MethodGet, "/products/42", nil)
	return func() { h.ServeHTTP(httptest.NewRecorder(), req.WithContext(context.Background())) }
}

func TestAnOrdinaryRunAllocatesNothingMore(t *testing.T) {
	for _, kind := range []func(testing.TB, ...lifecycle.Observer) func(){ordinary, routed} {
		bare, viewed := kind(t), kind(t, open())
		for range 1000 { // each slot gets its room on the first lap
			viewed()
		}
		require.LessOrEqual(t, testing.AllocsPerRun(1000, viewed), testing.AllocsPerRun(1000, bare))
	}
}

func BenchmarkRun(b *testing.B) {
	for _, tc := range []struct {
		name string
		run  func()
	}{{"bare", ordinary(b)}, {"viewer", ordinary(b, open())}, {"handler-bare", routed(b)}, {"handler-viewer", routed(b, open())}} {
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
