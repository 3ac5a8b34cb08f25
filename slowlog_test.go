package stageline_test

import (
	"context"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func buildReport(http.ResponseWriter, *http.Request) { time.Sleep(time.Second) }

func TestASlowRequestIsLoggedWithItsCause(t *testing.T) {
	collector := testkit.NewCollector(t)
	log := setUp(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP, "OTEL_TRACES_SAMPLER", "traceidratio", "OTEL_TRACES_SAMPLER_ARG", "0")
	s := start(t, stageline.WithoutListener())
	mux := pages()
	mux.HandleFunc("GET /reports/{id}", buildReport)
	get(s.Wrap(mux), "/users/1")
	get(s.Wrap(mux), "/reports/private?token=hunter2")
	require.NoError(t, s.Shutdown(t.Context()))

	require.Len(t, log.Lines(), 1)
	line := log.Lines()[0]
	assert.Regexp(t, `^stageline: GET /reports/\{id\} took \d+\.\d s: .* sleeping in stageline_test.buildReport \(slowlog_test.go:19\)$`, line["msg"])
	assert.Subset(t, line, map[string]string{
		"level": "WARN", "route": "/reports/{id}", "kind": "sleep", "trace_id": collector.Spans().One(t, "GET /reports/{id}").TraceID,
	})
	assert.Contains(t, line["cause"], "buildReport")
	assert.Regexp(t, `/slowlog_test.go:19$`, line["code"])
	assert.NotRegexp(t, "private|hunter2", log.String())
}

// slowService runs test on a fake clock, with a function that serves a slow call.
func slowService(t *testing.T, test func(t *testing.T, log *testkit.Log, serve func(route, step string)), modules ...lifecycle.Option) {
	log := setUp(t)
	synctest.Test(t, func(t *testing.T) {
		s := start(t, stageline.WithoutListener(), stageline.WithoutStacks(), stageline.Modules(modules...))
		test(t, log, func(route, step string) {
			call, err := s.Runner().Begin(t.Context(), lifecycle.LineCustomer, &lifecycle.Request{Handler: true, Route: route})
			require.NoError(t, err)
			_ = call.Do(func(ctx context.Context) error { return lifecycle.Step(ctx, step, testkit.Take(2*time.Millisecond)) })
			require.NoError(t, call.EndAndWait(lifecycle.Result{}))
		})
	})
}

var tightBudget = lifecycle.Budget(lifecycle.StageGeneratePage, time.Millisecond)

func TestEachRouteAndCauseIsLoggedOnceAMinute(t *testing.T) {
	slowService(t, func(t *testing.T, log *testkit.Log, serve func(route, step string)) {
		for range 50 {
			serve("mail", "render")
		}
		serve("mail", "send")
		serve("invoice", "render")
		time.Sleep(time.Minute)
		serve("mail", "render")

		var got []string
		for _, line := range log.Lines() {
			got = append(got, line["msg"]+" "+line["suppressed"])
		}
		assert.Equal(t, []string{
			"stageline: mail took 2 ms: 2 ms in step render ",
			"stageline: mail took 2 ms: 2 ms in step send ",
			"stageline: invoice took 2 ms: 2 ms in step render ",
			"stageline: mail took 2 ms: 2 ms in step render 49",
		}, got)
	}, tightBudget)
}

func TestManyRoutesCannotFloodTheLog(t *testing.T) {
	slowService(t, func(t *testing.T, log *testkit.Log, serve func(route, step string)) {
		for i := range 1000 {
			serve(fmt.Sprint("route", i), "work")
		}
		assert.Len(t, log.Lines(), 256+1)
		time.Sleep(time.Minute)
		serve("first", "work")
		serve("second", "work")
		assert.Len(t, log.Lines(), 256+1+2, "old topics make room")
	}, tightBudget)
}

func TestASlowClearIsLoggedOnce(t *testing.T) {
	slowService(t, func(t *testing.T, log *testkit.Log, serve func(route, step string)) {
		serve("mail", "render")
		require.Len(t, log.Lines(), 1)
		assert.Contains(t, log.Lines()[0]["msg"], "stageline: the clear stage of mail took 2.0 s: ")
	}, lifecycle.On(lifecycle.StageClear, "audit", testkit.Take(2*time.Second)))
}
