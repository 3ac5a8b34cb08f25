package trace_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/lifecycle"
)

func TestAStepFollowsItsCommandIntoAnotherTrace(t *testing.T) {
	everyWay(t, func(t *testing.T, s *service) {
		s.run(t, lifecycle.On(page, "load", func(ctx context.Context) error {
			ctx, batch := s.provider.Tracer("library").Start(ctx, "batch", oteltrace.WithNewRoot())
			defer batch.End()
			return lifecycle.Step(ctx, "outer", func(ctx context.Context) error {
				return lifecycle.Step(ctx, "inner", func(ctx context.Context) error { quickCall(ctx, "call"); return errBoom })
			})
		}))
		spans := s.spans(t)
		assert.True(t, spans.One(t, "inner").Failed)
		if s.sampled {
			assert.Contains(t, spans.Paths(), "batch > outer > inner > call")
		} else { // only the run's own trace is kept
			assert.Contains(t, spans.Paths(), "customer > resolve_page_deps > load > outer > inner")
		}
	})
}
