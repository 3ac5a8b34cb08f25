package lifecycle_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func TestSteps(t *testing.T) {
	require.ErrorIs(t, lifecycle.Step(t.Context(), "outside", testkit.Fail(errBoom)), errBoom)

	synctest.Test(t, func(t *testing.T) {
		rec, err := customer(t,
			lifecycle.On(page, "load", func(ctx context.Context) error {
				return lifecycle.Step(ctx, "outer", func(ctx context.Context) error {
					assert.ErrorIs(t, lifecycle.Step(ctx, "bad\x00\xff", testkit.Fail(errBoom)), errBoom)
					go func() { _ = lifecycle.Step(ctx, "left behind", testkit.Hang) }()
					synctest.Wait()
					return lifecycle.Step(ctx, "inner", testkit.Take(30*ms))
				})
			}),
			lifecycle.On(clearing, "audit", func(ctx context.Context) error {
				return lifecycle.Step(ctx, "write", func(context.Context) error { panic("oops") })
			}),
		)
		require.ErrorContains(t, err, "oops")
		var got []string
		for _, s := range rec.Steps {
			got = append(got, fmt.Sprint(s.Name, " ", rec.Stages[s.Stage].Commands[s.Command].Plan, " ", s.Parent, s.Duration, s.Outcome))
		}
		assert.Equal(t, []string{
			"outer load -1 30ms ok", "bad_\uFFFD load 0 0s error", "left behind load 0 30ms canceled", "inner load 0 30ms ok", "write audit -1 0s panic",
		}, got)
	})
}

func TestStepsAreBounded(t *testing.T) {
	calls := 0
	rec, err := customer(t, lifecycle.On(page, "loop", func(ctx context.Context) error {
		for i := range 1500 {
			_ = lifecycle.Step(ctx, fmt.Sprint("item ", i), func(context.Context) error { calls++; return nil })
		}
		return nil
	}))
	require.NoError(t, err)
	assert.Equal(t, 1500, calls)
	require.Len(t, rec.Steps, 1000)
	assert.Equal(t, 500, rec.DroppedSteps)
	assert.Equal(t, "item 199", rec.Steps[199].Name)
	assert.Equal(t, "_OTHER", rec.Steps[200].Name)
}
