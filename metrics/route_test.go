package metrics_test

import (
	"context"
	"io"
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

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
)

// assertValues takes keys such as "requests_total route=/a", for series that must exist.
func assertValues(t *testing.T, reg prometheus.Gatherer, want map[string]float64) {
	t.Helper()
	s := testkit.Gather(t, reg)
	for series, value := range want {
		fields := strings.Fields("lifecycle_" + series)
		assert.NotEmpty(t, s.Select(fields[0], fields[1:]...), series)
		assert.InDelta(t, value, s.Value(fields[0], fields[1:]...), 1e-9, series)
	}
}

func TestSlowRequestsAreCountedByRoute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg, mux := prometheus.NewPedanticRegistry(), http.NewServeMux()
		mux.HandleFunc("/quick", func(http.ResponseWriter, *http.Request) {})
		mux.HandleFunc("/slow/{id}", func(http.ResponseWriter, *http.Request) { time.Sleep(800 * ms) })
		h := httpline.Wrap(testkit.App(t, observe(t, reg), lifecycle.On(lifecycle.StageClear, "audit", testkit.Take(time.Minute))), mux)
		for _, path := range []string{"/quick", "/slow/1", "/slow/2", "/quick", "/quick"} {
			get(h, path)
		}
		time.Sleep(time.Hour)
		assertValues(t, reg, map[string]float64{
			"requests_total line=customer route=/quick":                        3,
			"requests_total line=customer route=/slow/{id}":                    2,
			"request_over_budget_total line=customer route=/slow/{id}":         2,
			"request_over_budget_seconds_total line=customer route=/slow/{id}": .6,
		})
		assert.Len(t, testkit.Gather(t, reg).Select("lifecycle_request_over_budget_total"), 1, "no caller waits for clear")
	})
}

func TestAFailedCleanupIsCounted(t *testing.T) {
	reg := prometheus.NewPedanticRegistry()
	var result error
	app := testkit.App(t, observe(t, reg), lifecycle.On(user, "open", func(ctx context.Context) error {
		return lifecycle.Cleanup(ctx, testkit.Fail(result))
	}))
	require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
	assertValues(t, reg, map[string]float64{"cleanup_failures_total line=customer": 0})
	result = io.EOF
	require.ErrorIs(t, app.Run(t.Context(), lifecycle.LineCustomer), io.EOF)
	assertValues(t, reg, map[string]float64{"cleanup_failures_total line=customer": 1})
	assert.Empty(t, testkit.Gather(t, reg).Select("lifecycle_requests_total"), "Run serves no request")
}

const standardName = "http_server_request_duration_seconds"

func TestTheStandardHistogramIsOptional(t *testing.T) {
	reg := prometheus.NewPedanticRegistry()
	get(httpline.Wrap(testkit.App(t, observe(t, reg)), http.NotFoundHandler()), "/")
	assert.Empty(t, testkit.Gather(t, reg).Select(standardName))

	taken := prometheus.NewRegistry()
	taken.MustRegister(prometheus.NewHistogram(prometheus.HistogramOpts{Name: standardName}))
	_, err := metrics.New(taken, metrics.StandardHTTPDuration())
	assert.ErrorContains(t, err, "already has a different "+standardName)
}

func TestTheStandardHistogramCountsAWholeStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg, mux := prometheus.NewPedanticRegistry(), http.NewServeMux()
		mux.HandleFunc("/events/{id}", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			w.(http.Flusher).Flush()
			time.Sleep(3 * time.Second)
		})
		h := httpline.Wrap(testkit.App(t, observe(t, reg, metrics.StandardHTTPDuration())), mux)
		get(h, "/events/1")
		s := testkit.Gather(t, reg)
		assert.Zero(t, s.Value("lifecycle_http_request_duration_seconds"))
		found := s.Select(standardName, "http_request_method=GET", "http_route=/events/{id}", "http_response_status_code=200", "error_type=")
		require.Len(t, found, 1)
		histogram := found[0].GetHistogram()
		assert.EqualValues(t, 3, histogram.GetSampleSum())
		assert.Nil(t, histogram.Schema, "classic only")
		var bounds []float64
		for _, b := range histogram.GetBucket() {
			bounds = append(bounds, b.GetUpperBound())
		}
		assert.Equal(t, []float64{.005, .01, .025, .05, .075, .1, .25, .5, .75, 1, 2.5, 5, 7.5, 10}, bounds)

		for i := range 100 {
			r := httptest.NewRequest(http.MethodGet, "/missing", nil)
			r.Proto = "HTTP/9." + strconv.Itoa(i)
			h.ServeHTTP(httptest.NewRecorder(), r)
		}
		assert.Len(t, testkit.Gather(t, reg).Select(standardName), 2, "a client cannot add series by its protocol version")
	})
}
