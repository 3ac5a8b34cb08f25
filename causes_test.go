package stageline_test

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func sleepyHandler(http.ResponseWriter, *http.Request) { time.Sleep(time.Minute) }

func TestStartSamplesStacksUnlessToldNotTo(t *testing.T) {
	for name, c := range map[string]struct {
		opt     stageline.Option
		want    string
		sampled bool
	}{
		"by default":          {nil, "sleeping in stageline_test.sleepyHandler (causes_test.go:16)", true},
		"another application": {stageline.Application("net/http"), "sleeping in http.HandlerFunc.ServeHTTP", true},
		"without stacks":      {stageline.WithoutStacks(), "cause unknown: stacks are not sampled", false},
	} {
		t.Run(name, func(t *testing.T) {
			log := setUp(t)
			synctest.Test(t, func(t *testing.T) {
				s := start(t, c.opt, stageline.WithoutListener(), stageline.Modules(lifecycle.Budget(lifecycle.StageGeneratePage, 10*time.Second)))
				get(s.Wrap(http.HandlerFunc(sleepyHandler)), "/")
				assert.Contains(t, log.String(), c.want)
				assert.Equal(t, c.sampled, testkit.Gather(t, s.Telemetry().Registry()).Value("lifecycle_stack_profiles_total") > 0)
			})
		})
	}
}

func TestStartNamesABadPrefix(t *testing.T) {
	setUp(t)
	_, err := stageline.Start(t.Context(), stageline.Application("./internal"))
	assert.ErrorContains(t, err, `prefix "./internal" is not an import path`)
}
