package metrics_test

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
)

const (
	user = lifecycle.StageResolveUserDeps
	page = lifecycle.StageResolvePageDeps
	ms   = time.Millisecond
)

func observe(t *testing.T, reg prometheus.Registerer, opts ...metrics.Option) lifecycle.Option {
	t.Helper()
	o, err := metrics.New(reg, opts...)
	require.NoError(t, err)
	return lifecycle.Observe(o)
}

func get(h http.Handler, target string) {
	h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil))
}

func TestTheSeriesOfARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg := prometheus.NewPedanticRegistry()
		mux := http.NewServeMux()
		mux.HandleFunc("GET /u/{id}", func(w http.ResponseWriter, r *http.Request) {
			_ = lifecycle.Step(r.Context(), "render", testkit.Take(50*ms))
			w.WriteHeader(http.StatusCreated)
		})
		h := httpline.Wrap(testkit.App(t, observe(t, reg), lifecycle.Budget(page, 250*ms), lifecycle.Module("m",
			lifecycle.On(page, "a", testkit.Take(10*ms)), lifecycle.On(page, "c", testkit.Take(300*ms)), lifecycle.On(page, "b", testkit.Take(200*ms)),
			lifecycle.On(page, "broken", testkit.Fail(io.EOF), lifecycle.Optional()),
			lifecycle.On(lifecycle.StageClear, "audit", testkit.Take(time.Hour)),
		)), mux)

		s := testkit.Gather(t, reg)
		assert.Len(t, s.Select("lifecycle_command_failures_total", "line=customer", "command=handler"), 4, "at zero before the first run")
		assert.Len(t, s.Select("lifecycle_line_failures_total", "line=customer"), 4)
		assert.Len(t, s.Select("lifecycle_stage_over_budget_total", "line=customer"), 3, "none for a stage with no commands")
		assert.Empty(t, s.Select("lifecycle_command_duration_seconds", "line=spa"))

		get(h, "/u/7")
		s = testkit.Gather(t, reg)
		for _, want := range []struct {
			value  float64
			series string
		}{
			{.35, "line_duration_seconds line=customer"},
			{.35, "http_request_duration_seconds http_request_method=GET http_route=/u/{id} http_response_status_code=201"},
			{.3, "stage_duration_seconds stage=resolve_page_deps"},
			{.2, "command_duration_seconds module=m command=b"},
			{.05, "step_duration_seconds stage=generate_page module= command=handler step=render"},
			{.1, "command_blocking_seconds_total command=c"},
			{.1, "command_blocking_seconds_total stage=resolve_page_deps"},
			{.25, "stage_budget_seconds line=customer stage=resolve_page_deps"},
			{.5, "stage_budget_seconds line=customer stage=generate_page"},
			{1, "stage_over_budget_total"},
			{1, "command_failures_total command=broken outcome=error"},
			{0, "line_failures_total"},
			{0, "stage_duration_seconds stage=clear"},
		} {
			fields := strings.Fields("lifecycle_" + want.series)
			require.NotEmpty(t, s.Select(fields[0], fields[1:]...), want.series)
			assert.InDelta(t, want.value, s.Value(fields[0], fields[1:]...), 1e-9, want.series)
		}
		histogram := s.Select("lifecycle_line_duration_seconds", "line=customer")[0].GetHistogram()
		assert.NotEmpty(t, histogram.GetPositiveSpan(), "native")
		assert.Equal(t, .0001, histogram.GetBucket()[0].GetUpperBound(), "and classic")

		time.Sleep(2 * time.Hour)
		s = testkit.Gather(t, reg)
		assert.EqualValues(t, 3600, s.Value("lifecycle_stage_duration_seconds", "stage=clear"))
		assert.Equal(t, 1, s.Count("lifecycle_line_duration_seconds"))
	})
}

func TestAHungStageShowsWhileItHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg, release := prometheus.NewRegistry(), make(chan struct{})
		h := httpline.Wrap(testkit.App(t, observe(t, reg),
			lifecycle.Action("/hang", "hang", func(context.Context) error { <-release; return nil }),
			lifecycle.Budget(lifecycle.StageGeneratePage, lifecycle.NoBudget, lifecycle.ForPage("/poll")),
		), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/events" {
				w.(http.Flusher).Flush()
			}
			<-release
		}))
		for _, path := range []string{"/events", "/poll", "/hang", "/hang"} {
			go get(h, path)
			time.Sleep(10 * time.Second)
		}
		const name = "lifecycle_stage_oldest_running_seconds"
		s := testkit.Gather(t, reg)
		assert.EqualValues(t, 20, s.Value(name, "line=customer", "stage=resolve_page_deps"))
		assert.Len(t, s.Select(name, "stage=generate_page"), 1)
		assert.Zero(t, s.Value(name, "stage=generate_page"), "a stream and a long poll are not stuck")

		close(release)
		synctest.Wait()
		s = testkit.Gather(t, reg)
		assert.Zero(t, s.Value(name))
		assert.Zero(t, s.Value("lifecycle_stage_over_budget_total", "stage=generate_page"))
	})
}

func TestClientsCannotAddSeries(t *testing.T) {
	reg, mux := prometheus.NewRegistry(), http.NewServeMux()
	mux.Handle("GET /u/{id}", http.NotFoundHandler())
	h := httpline.Wrap(testkit.App(t, observe(t, reg, metrics.StageRouteLabel())), mux)
	send := func(i int) {
		get(h, "/u/%ff"+strconv.Itoa(i))
		get(h, fmt.Sprint("http://host", i, "/unknown", i))
		h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(fmt.Sprint("M", i), "/", nil))
	}
	send(0)
	before := testkit.Gather(t, reg).Len()
	for i := range 1000 {
		send(i)
	}
	s := testkit.Gather(t, reg)
	assert.Equal(t, before, s.Len())
	assert.Equal(t, 1001, s.Count("lifecycle_stage_duration_seconds", "route=/u/{id}"))
}

func TestExemplarsLeadToKeptTracesOnly(t *testing.T) {
	for _, sampled := range []bool{true, false} {
		reg := prometheus.NewRegistry()
		records, keep := testkit.NewRecords()
		tp := sdktrace.NewTracerProvider(sdktrace.WithSampler(map[bool]sdktrace.Sampler{true: sdktrace.AlwaysSample(), false: sdktrace.NeverSample()}[sampled]))
		app := testkit.App(t, observe(t, reg), keep, lifecycle.Observe(trace.New(tp)), lifecycle.On(user, "a", testkit.Nothing))
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
		var want []string
		if sampled {
			want = []string{records.Next(t).Trace.ID.String()}
		}
		for _, name := range []string{"line", "stage", "command"} {
			assert.Equal(t, want, testkit.Gather(t, reg).Exemplars("lifecycle_"+name+"_duration_seconds"))
		}
	}
}

func TestSharingARegistry(t *testing.T) {
	reg := prometheus.NewPedanticRegistry()
	for range 2 {
		require.NoError(t, testkit.App(t, observe(t, reg), lifecycle.On(user, "a", testkit.Nothing)).Run(t.Context(), lifecycle.LineCustomer))
	}
	assert.Equal(t, 2, testkit.Gather(t, reg).Count("lifecycle_command_duration_seconds"))

	_, err := metrics.New(reg, metrics.StageRouteLabel())
	require.ErrorContains(t, err, "already has a different lifecycle_stage_duration_seconds")
	assert.Equal(t, 2, testkit.Gather(t, reg).Count("lifecycle_command_duration_seconds"), "a clash takes nothing away")

	for _, bounds := range [][]float64{{}, {2, 1}, {1, 1}, {math.NaN()}} {
		_, err = metrics.New(prometheus.NewRegistry(), metrics.Buckets(bounds...))
		require.ErrorContains(t, err, "metrics.Buckets")
	}
	_, err = metrics.New(nil)
	assert.ErrorContains(t, err, "needs a registry")
}
