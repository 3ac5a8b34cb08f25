//go:build !js

package spareport_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/internal/wire"
	"github.com/stageline/stageline/lifecycle/spa/spareport"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
)

type work = func(context.Context) error

func nap(context.Context) error { time.Sleep(time.Millisecond); return nil }

func step(name string, fn work) work {
	return func(ctx context.Context) error { return lifecycle.Step(ctx, name, fn) }
}

var modules = lifecycle.Module("shop",
	lifecycle.On(lifecycle.StageResolveUserDeps, "session", nap),
	lifecycle.On(lifecycle.StageResolveUserDeps, "region", func(ctx context.Context) error { return errors.Join(nap(ctx), nap(ctx)) }),
	lifecycle.Action("GET /p/{id}", "product", step("fetch", step("undeclared", step("decode", nap)))),
	lifecycle.Action("GET /bad", "bad", func(context.Context) error { return errors.New("secret") }),
	lifecycle.Action("GET /many", "many", func(ctx context.Context) error {
		for range wire.MaxSteps + 5 {
			_ = step("fetch", func(context.Context) error { return nil })(ctx)
		}
		return nil
	}),
	lifecycle.On(lifecycle.StageClear, "log", nap),
	lifecycle.Budget(lifecycle.StageSPATransition, time.Minute, lifecycle.ForPage("/p/{id}")),
)

// browse returns what a browser posts for a run.
func browse(t testing.TB, line lifecycle.Line, page string) (body []byte) {
	app, err := lifecycle.New(modules, lifecycle.Observe(lifecycle.ObserverFunc(func(rec *lifecycle.Record) { body = wire.Encode(rec) })))
	require.NoError(t, err)
	_ = app.Run(context.Background(), line, lifecycle.Page(page)) // a failure is in the record
	return body
}

type server struct {
	http.Handler
	registry *prometheus.Registry
	spans    *tracetest.SpanRecorder
	records  []*lifecycle.Record
}

func newServer(t testing.TB, opts ...spareport.Option) *server {
	s := &server{registry: prometheus.NewRegistry(), spans: tracetest.NewSpanRecorder()}
	series, err := metrics.New(s.registry)
	require.NoError(t, err)
	app, err := lifecycle.New(modules, lifecycle.Define("job", lifecycle.StageResolveUserDeps), lifecycle.Observe(
		series, trace.New(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(s.spans))),
		lifecycle.ObserverFunc(func(rec *lifecycle.Record) { s.records = append(s.records, rec) }),
	))
	require.NoError(t, err)
	s.Handler = spareport.Handler(app, append(opts, spareport.Steps("fetch", "decode"))...)
	return s
}

func (s *server) send(method string, body []byte, header ...string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, "https://shop.example/report", bytes.NewReader(body))
	for pair := range slices.Chunk(header, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	s.ServeHTTP(w, r)
	return w
}

func (s *server) post(body []byte) *httptest.ResponseRecorder {
	return s.send(http.MethodPost, body, "Sec-Fetch-Site", "same-origin")
}

func (s *server) accept(t *testing.T, body []byte) *lifecycle.Record {
	t.Helper()
	w := s.post(body)
	require.Equal(t, http.StatusNoContent, w.Code, w.Body.String())
	return s.records[len(s.records)-1]
}

func edit(t *testing.T, body []byte, change func(*wire.Report)) []byte {
	var r wire.Report
	require.NoError(t, json.Unmarshal(body, &r))
	change(&r)
	body, err := json.Marshal(r)
	require.NoError(t, err)
	return body
}

func TestAReportBecomesSpansAndSeries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, body := newServer(t), browse(t, lifecycle.LineSPA, "/p/1")
		time.Sleep(time.Hour)
		rec := s.accept(t, body)
		assert.Equal(t, 3*time.Millisecond, time.Since(rec.Start), "it ended on arrival, by the server's clock")
		assert.Equal(t, "/p/{id}", rec.Route)
		assert.Equal(t, 1, rec.DroppedSteps)

		names, parents := map[string]string{}, map[string]string{}
		for _, span := range s.spans.Started() {
			names[span.SpanContext().SpanID().String()] = span.Name()
		}
		for _, span := range s.spans.Ended() {
			parents[span.Name()] = names[span.Parent().SpanID().String()]
		}
		assert.Equal(t, map[string]string{
			"browser:spa": "", "resolve_user_deps": "browser:spa", "session": "resolve_user_deps", "region": "resolve_user_deps",
			"spa_transition": "browser:spa", "product": "spa_transition", "fetch": "product", "decode": "fetch",
		}, parents)

		series := testkit.Gather(t, s.registry)
		assert.Equal(t, 0.003, series.Value("lifecycle_line_duration_seconds", "line=browser:spa"))
		assert.Equal(t, 0.001, series.Value("lifecycle_command_blocking_seconds_total", "line=browser:spa", "command=region"))
		assert.Equal(t, 2, series.Count("lifecycle_step_duration_seconds", "line=browser:spa"))
		assert.Zero(t, series.Count("lifecycle_line_duration_seconds", "line=spa"))

		rec = s.accept(t, browse(t, lifecycle.LineCustomer, "/"))
		assert.Equal(t, 2*time.Millisecond, rec.Duration)
		assert.Equal(t, 3*time.Millisecond, time.Since(rec.Start), "clear comes after the line")
	})
}

func TestAFailureNamesItsCommandAndNoCause(t *testing.T) {
	rec := newServer(t).accept(t, browse(t, lifecycle.LineSPA, "/bad"))
	assert.True(t, rec.Failed())
	assert.EqualError(t, rec.Err, `stageline: line "browser:spa", stage "spa_transition", module "shop", command "bad": reported by a browser, without its cause`)
}

func TestStepsPastTheLimitAreCounted(t *testing.T) {
	rec := newServer(t).accept(t, browse(t, lifecycle.LineSPA, "/many"))
	assert.Len(t, rec.Steps, wire.MaxSteps)
	assert.Equal(t, 5, rec.DroppedSteps)
}

func TestOnlyDeclaredBudgetsApply(t *testing.T) {
	s, body := newServer(t), browse(t, lifecycle.LineSPA, "/p/1")
	assert.Equal(t, time.Minute, s.accept(t, body).Stages[1].Budget)
	assert.Equal(t, 500*time.Millisecond, s.accept(t, edit(t, body, func(r *wire.Report) { r.Stages[1].Budget = 7 })).Stages[1].Budget)
}

func TestImpossibleRecordsAreRefused(t *testing.T) {
	const made = "made-up"
	s, body := newServer(t), browse(t, lifecycle.LineSPA, "/p/1")
	for _, c := range []struct {
		want   string
		change func(*wire.Report)
	}{
		{"the line is not", func(r *wire.Report) { r.Line = made }},
		{"the line is not", func(r *wire.Report) { r.Line = "job" }},
		{"the route", func(r *wire.Report) { r.Route = "/" + made }},
		{"outcome is unknown", func(r *wire.Report) { r.Outcome = made }},
		{"outcome is unknown", func(r *wire.Report) { r.Stages[0].Commands[0].Outcome = "skipped" }},
		{"begin at zero", func(r *wire.Report) { r.Begin = 1 }},
		{"the line: its times", func(r *wire.Report) { r.End = (5*time.Minute + time.Microsecond).Microseconds() }},
		{"the line: its times", func(r *wire.Report) { r.End = math.MaxInt64 }},
		{"the line: its times", func(r *wire.Report) { r.End = -1 }},
		{"a stage is not", func(r *wire.Report) { r.Stages[1].Name = made }},
		{"a stage is not", func(r *wire.Report) { slices.Reverse(r.Stages) }},
		{"a stage is not", func(r *wire.Report) { r.Stages = append(r.Stages, r.Stages[1]) }},
		{`transition": its times`, func(r *wire.Report) { r.Stages[1].Begin = 0 }},
		{`transition": its times`, func(r *wire.Report) { r.Stages[1].End++ }},
		{"no commands", func(r *wire.Report) { r.Stages[0].Commands = nil }},
		{"not declared", func(r *wire.Report) { r.Stages[0].Commands[0].Name = made }},
		{"not declared", func(r *wire.Report) { r.Stages[0].Commands[0].Module = made }},
		{"is repeated", func(r *wire.Report) { r.Stages[0].Commands[0] = r.Stages[0].Commands[1] }},
		{`session": its times`, func(r *wire.Report) { r.Stages[0].Commands[0].End = r.End }},
		{"at most 100 steps", func(r *wire.Report) { r.Steps = slices.Repeat(r.Steps[:1], wire.MaxSteps+1) }},
		{"no command", func(r *wire.Report) { r.Steps[0].Stage = 2 }},
		{"no command", func(r *wire.Report) { r.Steps[0].Command = -1 }},
		{"its parent", func(r *wire.Report) { r.Steps[1].Parent = 1 }},
		{"its parent", func(r *wire.Report) { r.Steps[1].Parent = -2 }},
		{"its parent", func(r *wire.Report) { r.Steps[1].Stage = 0 }},
		{"step 0: its times", func(r *wire.Report) { r.Steps[0].Begin = 0 }},
	} {
		w := s.post(edit(t, body, c.change))
		assert.Equal(t, http.StatusUnprocessableEntity, w.Code, c.want)
		assert.Contains(t, w.Body.String(), c.want)
		assert.NotContains(t, w.Body.String(), made)
	}
	assert.Empty(t, s.records)
}

func TestBadRequestsAreRefused(t *testing.T) {
	s, body := newServer(t), browse(t, lifecycle.LineSPA, "/")
	w := s.send(http.MethodGet, nil)
	assert.Equal(t, http.StatusMethodNotAllowed, w.Code)
	assert.Equal(t, http.MethodPost, w.Header().Get("Allow"))
	for _, header := range [][]string{
		nil, {"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", "https://other.example"}, {"Origin", "null"},
	} {
		assert.Equal(t, http.StatusForbidden, s.send(http.MethodPost, body, header...).Code, header)
	}
	for _, bad := range []string{"", "null", "[]", string(body) + "{}", strings.Replace(string(body), `"v":1`, `"v":2`, 1)} {
		assert.Equal(t, http.StatusBadRequest, s.post([]byte(bad)).Code, bad)
	}
	full := append(bytes.Repeat([]byte(" "), wire.MaxBytes-len(body)), body...)
	assert.Equal(t, http.StatusRequestEntityTooLarge, s.post(append(full, ' ')).Code)
	assert.Empty(t, s.records)

	s.accept(t, full)
	s.accept(t, bytes.Replace(body, []byte(`"v":1`), []byte(`"v":1,"added_later":true`), 1))
	assert.Equal(t, http.StatusNoContent, s.send(http.MethodPost, body, "Origin", "https://shop.example").Code)
}

func TestTheRateIsLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, body := newServer(t, spareport.RateLimit(1, 2)), browse(t, lifecycle.LineSPA, "/")
		s.send(http.MethodPost, body, "Sec-Fetch-Site", "cross-site") // takes nothing from the allowance
		s.accept(t, body)
		s.post(nil) // a bad report does
		assert.Equal(t, http.StatusTooManyRequests, s.post(body).Code)
		time.Sleep(time.Second)
		s.accept(t, body)
	})
}

func TestBadSetUpPanics(t *testing.T) {
	assert.PanicsWithValue(t, "stageline: spareport: the Runner is nil", func() { spareport.Handler(nil) })
	assert.PanicsWithValue(t, `stageline: spareport: the step name "" is empty`, func() { spareport.Steps("") })
}
