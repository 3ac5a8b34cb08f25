package metrics_test

import (
	"context"
	"io"
	"net/http"
	"strconv"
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

// serve is a transport whose every failure is the server's fault.
func serve(t *testing.T, app *lifecycle.Runner, req lifecycle.Request, handler func(context.Context) error) {
	req.Handler = true
	call, err := app.Begin(t.Context(), lifecycle.LineCustomer, &req)
	if assert.NoError(t, err) {
		call.End(lifecycle.Result{ServerFault: call.Do(handler) != nil})
	}
}

func TestFaultsAreCountedByRouteAndCommand(t *testing.T) {
	testkit.CaptureLog(t)
	reg, mux := prometheus.NewPedanticRegistry(), http.NewServeMux()
	mux.HandleFunc("/status/{code}", func(w http.ResponseWriter, r *http.Request) {
		code, _ := strconv.Atoi(r.PathValue("code"))
		w.WriteHeader(code)
	})
	mux.Handle("/cart", http.NotFoundHandler())
	app := testkit.App(t, observe(t, reg, metrics.StandardHTTPDuration()), lifecycle.Module("m",
		lifecycle.On(user, "extra", testkit.Fail(io.EOF), lifecycle.Optional()),
		lifecycle.Action("/cart", "load", testkit.Fail(io.EOF))))
	h := httpline.Wrap(app, mux)
	for _, path := range []string{"/status/200", "/status/404", "/status/502", "/status/502", "/cart"} {
		get(h, path)
	}
	serve(t, app, lifecycle.Request{Route: "emails"}, testkit.Fail(context.DeadlineExceeded))
	assertValues(t, reg, map[string]float64{
		"requests_total":       6,
		"request_faults_total": 4,
		"request_faults_total line=customer route=/status/{code} error_type=502 module= command=": 2,
		"request_faults_total line=customer route=/cart error_type=500 module=m command=load":     1,
		"request_faults_total line=customer route=emails error_type=timeout module= command=":     1,
	})
	s := testkit.Gather(t, reg)
	assert.Equal(t, 2, s.Count(standardName, "error_type=502", "url_scheme=http", "network_protocol_version=1.1"))
	assert.Equal(t, 2, s.Count(standardName, "error_type="))
}

func TestCallsAreTimedByMethodAndCode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg := prometheus.NewPedanticRegistry()
		app := testkit.App(t, observe(t, reg, metrics.StandardHTTPDuration()))
		const method = "shop.Cart/Get"
		for code, handler := range map[string]func(context.Context) error{
			"OK": testkit.Take(20 * ms), "NOT_FOUND": testkit.Take(5 * ms), "INTERNAL": testkit.Fail(io.EOF), "\xff": testkit.Nothing,
		} {
			serve(t, app, lifecycle.Request{Route: method, RPC: &lifecycle.RPCRecord{Method: method, Code: code}}, handler)
		}
		assertValues(t, reg, map[string]float64{
			"rpc_call_duration_seconds rpc_method=shop.Cart/Get rpc_status_code=OK":        .02,
			"rpc_call_duration_seconds rpc_method=shop.Cart/Get rpc_status_code=NOT_FOUND": .005,
			"requests_total route=shop.Cart/Get":                                           4,
			"request_faults_total route=shop.Cart/Get error_type=INTERNAL":                 1,
		})
		s := testkit.Gather(t, reg)
		assert.Empty(t, s.Select("lifecycle_http_request_duration_seconds"))
		assert.Empty(t, s.Select(standardName))
	})
}

func TestTheBacklogShowsWhoWaitsAndWhoIsRejected(t *testing.T) {
	testkit.CaptureLog(t)
	synctest.Test(t, func(t *testing.T) {
		reg, release := prometheus.NewPedanticRegistry(), make(chan struct{})
		app := testkit.App(t, observe(t, reg), lifecycle.On(lifecycle.StageClear, "audit", func(context.Context) error { <-release; return nil }))
		expect := func(runs, waiting, rejected float64) {
			t.Helper()
			synctest.Wait()
			assertValues(t, reg, map[string]float64{
				"backlog_runs line=customer": runs, "backlog_waiting_requests line=customer": waiting, "backlog_rejected_total line=customer": rejected,
			})
		}
		expect(0, 0, 0)
		const limit = 4096
		serve(t, app, lifecycle.Request{}, testkit.Fail(lifecycle.ErrOverloaded)) // Another Runner's, passed on.
		for range limit - 1 {
			serve(t, app, lifecycle.Request{}, testkit.Nothing)
		}
		go serve(t, app, lifecycle.Request{}, testkit.Nothing)
		go serve(t, app, lifecycle.Request{MaxPendingClear: 1}, testkit.Nothing)
		expect(limit, 2, 0)
		time.Sleep(time.Minute)
		expect(limit, 1, 1)
		close(release)
		expect(0, 0, 1)
	})
}

func TestCauseSeriesAreCapped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const name, limit = "lifecycle_cause_seconds_total", 500
		reg := prometheus.NewPedanticRegistry()
		app := testkit.App(t, observe(t, reg))
		slow := func(route string) { serve(t, app, lifecycle.Request{Route: route}, testkit.Take(time.Second)) }
		serve(t, app, lifecycle.Request{Route: "quick"}, testkit.Nothing)
		assert.Empty(t, testkit.Gather(t, reg).Select(name))

		for i := range limit + 20 {
			slow("r" + strconv.Itoa(i))
		}
		slow("r0")
		assert.Len(t, testkit.Gather(t, reg).Select(name), limit+1)
		assertValues(t, reg, map[string]float64{
			"cause_seconds_total cause= kind=unknown line=customer route=r0 stage=generate_page": 2,
			"cause_seconds_total cause=_OTHER kind=unknown route=_OTHER":                         20,
			"cause_overflow_total line=customer":                                                 20,
		})

		time.Sleep(90 * time.Minute)
		slow("r0")
		time.Sleep(90 * time.Minute)
		slow("later")
		assert.Len(t, testkit.Gather(t, reg).Select(name), 3, "idle series have made room")
		assertValues(t, reg, map[string]float64{"cause_seconds_total route=r0": 3, "cause_seconds_total route=later": 1, "cause_overflow_total": 20})
	})
}

func TestACauseIsCountedOnceInItsOwnStage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg := prometheus.NewPedanticRegistry()
		app := testkit.App(t, observe(t, reg), lifecycle.On(lifecycle.StageClear, "audit", testkit.Take(time.Minute)))
		serve(t, app, lifecycle.Request{Route: "slow"}, testkit.Take(time.Second))
		assertValues(t, reg, map[string]float64{"cause_seconds_total route=slow stage=generate_page": 1})
		serve(t, app, lifecycle.Request{Route: "quick"}, testkit.Nothing)
		time.Sleep(time.Hour)
		require.Len(t, testkit.Gather(t, reg).Select("lifecycle_cause_seconds_total"), 2)
		assertValues(t, reg, map[string]float64{"cause_seconds_total route=slow": 1, "cause_seconds_total route=quick stage=clear": 60})
	})
}

func TestANamedCauseCountsItsOwnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reg := prometheus.NewPedanticRegistry()
		serve(t, testkit.App(t, observe(t, reg)), lifecycle.Request{Route: "report"}, func(ctx context.Context) error {
			time.Sleep(200 * ms)
			return lifecycle.Step(ctx, "render", testkit.Take(time.Second))
		})
		assertValues(t, reg, map[string]float64{"cause_seconds_total cause=render kind=step line=customer route=report stage=generate_page": 1})
	})
}
