package viewer_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"
	"go.uber.org/goleak"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace"
	"github.com/stageline/stageline/trace/viewer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	ms      = time.Millisecond
	user    = lifecycle.StageResolveUserDeps
	deps    = lifecycle.StageResolvePageDeps
	traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
)

// These types read the JSON as a user's program would.
type (
	overview struct {
		Findings                   []blame
		Costs                      []part
		InFlight                   []flight `json:"in_flight"`
		InFlightTotal              int      `json:"in_flight_total"`
		Recent, Slow, Failed, Once struct {
			Total int
			Runs  []run
		}
		Lines []part
	}
	lookup struct {
		Runs     []run
		InFlight []flight `json:"in_flight"`
	}
	blame struct {
		Reason, Stage, Module, Command string
		Runs                           int
	}
	flight struct {
		Stage           string
		Stuck, Expected bool
		Waiting         []part
	}
	run struct {
		ID                         int
		Line, Path, Outcome, Error string
		Clearing                   bool
		JaegerURL                  string `json:"jaeger_url"`
		DroppedSteps               int    `json:"dropped_steps"`
		Blame                      blame
		Stages                     []part
	}
	// part is a line, stage, command or step.
	part struct {
		Line, Stage, Command, Step, Outcome, Error string
		Runs, Depth, Failures                      int
		Blocker                                    bool
		Share                                      float64
		Blocking                                   float64 `json:"blocking_ms"`
		Budget                                     float64 `json:"budget_ms"`
		P50                                        float64 `json:"p50_ms"`
		P95                                        float64 `json:"p95_ms"`
		Stages, Commands, Steps                    []part
	}
)

func open(opts ...viewer.Option) *viewer.Viewer {
	return viewer.New(append(opts, viewer.Allow(func(*http.Request) bool { return true }))...)
}

func newApp(t testing.TB, v *viewer.Viewer, opts ...lifecycle.Option) *lifecycle.Runner {
	t.Helper()
	app, err := lifecycle.New(append(opts, lifecycle.Observe(v))...)
	require.NoError(t, err)
	return app
}

func traced(sampler sdktrace.Sampler) lifecycle.Option {
	return lifecycle.Observe(trace.New(sdktrace.NewTracerProvider(sdktrace.WithSampler(sampler))))
}

// inTrace makes a run part of the trace traceID.
func inTrace(ctx context.Context) context.Context {
	id, _ := oteltrace.TraceIDFromHex(traceID)
	return oteltrace.ContextWithRemoteSpanContext(ctx,
		oteltrace.NewSpanContext(oteltrace.SpanContextConfig{TraceID: id, SpanID: oteltrace.SpanID{1}}))
}

// get needs no socket, so it works on synctest's clock.
func get(h http.Handler, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, target, nil))
	return w
}

func read[T overview | lookup | causeOverview | causeLookup](t testing.TB, v *viewer.Viewer, query string) (data T) {
	t.Helper()
	w := get(v, "/?format=json&"+query)
	require.Equal(t, http.StatusOK, w.Code, w.Body.String())
	require.NoError(t, json.Unmarshal(w.Body.Bytes(), &data))
	return data
}

func nothing(context.Context) error { return nil }

// takes is for synctest's clock only.
func takes(d time.Duration) func(context.Context) error {
	return func(context.Context) error { time.Sleep(d); return nil }
}

func until(release <-chan struct{}) func(context.Context) error {
	return func(context.Context) error { <-release; return nil }
}

func fails(err error) func(context.Context) error { return func(context.Context) error { return err } }

func culprit(name string) string { return `<h2 class="culprit">` + name + `</h2>` }

// These types read what the JSON says about routes, causes and calls.
type (
	causeOverview struct {
		Findings, Causes, Routes []fault
		ForgottenCauses          int     `json:"forgotten_causes"`
		InFlight                 []fault `json:"in_flight"`
	}
	causeLookup struct{ Runs []detail }
	// fault is a finding, a cause's cost, a route or a flight.
	fault struct {
		Reason, Method, Route, Command, Step, Error string
		Runs, Failures                              int
		OverBudget                                  int     `json:"over_budget"`
		RunID                                       int     `json:"run_id"`
		TraceID                                     string  `json:"trace_id"`
		Total                                       float64 `json:"total_ms"`
		Share                                       float64
		Cause                                       *cause
		Stack                                       *stack
	}
	cause struct {
		Kind, Name, Reason, Function, File, Text string
		Count, Line                              int
	}
	stack struct {
		Frames        []lifecycle.Frame
		DroppedFrames int `json:"dropped_frames"`
	}
	detail struct {
		Route              string
		RPCCode            string  `json:"rpc_code"`
		Client             float64 `json:"client_ms"`
		DroppedCalls       int     `json:"dropped_calls"`
		DroppedAnnotations int     `json:"dropped_annotations"`
		Blame              *fault
		Cause              *cause
		Stack              *stack
		Cleanup            *part
		Stages             []struct{ Commands []commandDetail }
	}
	commandDetail struct {
		Client      float64 `json:"client_ms"`
		Steps       []ownTime
		Calls       []call
		Annotations []struct{ Key, Value string }
	}
	ownTime struct {
		Step string
		Own  float64 `json:"own_ms"`
	}
	call struct {
		Summary, Step          string
		Count, Failures, Depth int
		Duration               float64 `json:"duration_ms"`
	}
)

// handling serves every path with fn, under the route of the same name.
func handling(app *lifecycle.Runner, fn func(context.Context)) http.Handler {
	return httpline.Wrap(app, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		httpline.SetRoute(r.Context(), r.URL.Path)
		fn(r.Context())
	}))
}

// editing changes each record before the viewer sees it, to give it what real
// runs seldom have.
type editing func(*lifecycle.Record)

func (e editing) Attach(h *lifecycle.Hooks) { h.OnLineEnd(e) }
