package exporters_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.uber.org/goleak"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/trace"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m)
}

const (
	endpoint = "OTEL_EXPORTER_OTLP_ENDPOINT"
	protocol = "OTEL_EXPORTER_OTLP_PROTOCOL"

	user = lifecycle.StageResolveUserDeps

	callerTrace = "4bf92f3577b34da6a3ce929d0e0e4736"
	traceparent = "00-" + callerTrace + "-00f067aa0ba902b7-01"
)

func setUp(t *testing.T, env []string, opts ...exporters.Option) *exporters.Telemetry {
	t.Helper()
	testkit.CleanEnv(t, env...)
	tel, err := exporters.Setup(t.Context(), opts...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = tel.Shutdown(context.Background()) })
	return tel
}

// runOnce makes three spans.
func runOnce(t *testing.T, tel *exporters.Telemetry) {
	t.Helper()
	require.NoError(t, testkit.App(t, lifecycle.Observe(tel), lifecycle.On(user, "a", testkit.Nothing)).Run(t.Context(), lifecycle.LineCustomer))
}

func wrap(t *testing.T, tel *exporters.Telemetry, opts ...lifecycle.Option) http.Handler {
	return httpline.Wrap(testkit.App(t, append(opts, lifecycle.Observe(tel))...),
		http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), httpline.ServerTiming(testkit.Everyone))
}

func TestSpanHistogramAndHeaderAgree(t *testing.T) {
	for _, name := range []string{"http/protobuf", "grpc"} {
		t.Run(name, func(t *testing.T) {
			c := testkit.NewCollector(t)
			tel := setUp(t, []string{protocol, name, endpoint, map[bool]string{true: c.GRPC, false: c.HTTP}[name == "grpc"]})
			h := wrap(t, tel, lifecycle.On(user, "session", func(ctx context.Context) error {
				ctx, span := otel.Tracer("db").Start(ctx, "SELECT")
				defer span.End()
				return testkit.Take(15 * time.Millisecond)(ctx)
			}))
			timings := testkit.ServerTiming(t, testkit.Get(t, testkit.Serve(t, h), "traceparent", traceparent).Header)
			series := testkit.Scrape(t, testkit.Serve(t, tel.MetricsHandler()))
			require.NoError(t, tel.Flush(t.Context()))

			spans := c.Spans().Of(callerTrace)
			span := spans.One(t, "session")
			assert.GreaterOrEqual(t, span.Duration, 15*time.Millisecond)
			assert.Equal(t, span.Duration.Seconds(), series.Value("lifecycle_command_duration_seconds", "command=session"))
			assert.Equal(t, span.Duration.Round(time.Microsecond), timings.Get("resolve_user_deps.session").Dur)
			assert.Equal(t, []string{callerTrace}, series.Exemplars("lifecycle_command_duration_seconds", "command=session"))
			assert.Equal(t, "00-"+callerTrace+"-"+spans.One(t, "GET").ID+"-01", timings.Get("traceparent").Desc)
			assert.Equal(t, span.ID, spans.One(t, "SELECT").Parent)
			assert.NotEmpty(t, series.Select("go_goroutines"))
		})
	}
}

func TestEverySlowRequestHasATrace(t *testing.T) {
	c := testkit.NewCollector(t)
	tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_TRACES_SAMPLER", "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG", "0.0001"})
	h := wrap(t, tel, lifecycle.On(user, "session", testkit.Nothing), lifecycle.Action("/slow", "report", testkit.Take(20*time.Millisecond)),
		lifecycle.Budget(lifecycle.StageResolvePageDeps, 10*time.Millisecond))

	slow := make([]http.Header, 50)
	var clients sync.WaitGroup
	for i := range slow {
		clients.Go(func() {
			for range 200 {
				h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
			}
			w := httptest.NewRecorder()
			h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/slow", nil))
			slow[i] = w.Header()
		})
	}
	clients.Wait()
	require.NoError(t, tel.Flush(t.Context()))

	all := c.Spans()
	for _, header := range slow {
		timings := testkit.ServerTiming(t, header)
		id, _ := timings.IDs()
		spans := all.Of(id)
		require.Len(t, spans, 7)
		assert.Equal(t, "budget", spans.One(t, "GET").Attrs["lifecycle.keep_reason"])
		assert.Equal(t, timings.Get("resolve_page_deps.report").Dur, spans.One(t, "report").Duration.Round(time.Microsecond))
	}
	assert.Less(t, len(all.Named("GET")), 200, "the quick ones were dropped")
	exemplars := testkit.Gather(t, tel.Registry()).Exemplars("lifecycle_command_duration_seconds", "command=report")
	require.NotEmpty(t, exemplars)
	for _, id := range exemplars {
		assert.NotEmpty(t, all.Of(id))
	}
}

func TestWithNoVariablesNothingIsExportedOrLogged(t *testing.T) {
	logged := testkit.CaptureLog(t)
	tel := setUp(t, nil)
	url := testkit.Serve(t, wrap(t, tel))
	id, _ := testkit.ServerTiming(t, testkit.Get(t, url).Header).IDs()
	assert.Len(t, id, 32, "logs and the viewer still get an id")
	assert.True(t, strings.HasSuffix(testkit.Get(t, url, "traceparent", traceparent).Header.Get("Server-Timing"), `-01"`), "the caller's decision is passed on")
	require.NoError(t, tel.Shutdown(t.Context()))

	series := testkit.Gather(t, tel.Registry())
	assert.Equal(t, 2, series.Count("lifecycle_line_duration_seconds"))
	assert.Empty(t, series.Exemplars("lifecycle_line_duration_seconds"))
	assert.Zero(t, series.Value("lifecycle_spans_lost_total"))
	assert.Empty(t, logged.String())
}

func TestClientTextCannotBreakOrLeakIntoTelemetry(t *testing.T) {
	logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
	tel := setUp(t, []string{endpoint, c.HTTP})
	h := wrap(t, tel, lifecycle.On(user, "bad", func(ctx context.Context) error {
		httpline.SetRoute(ctx, "/\xff")
		return lifecycle.Step(ctx, "\xff", testkit.Fail(errors.New("bad \xff")))
	}))
	resp := testkit.Get(t, testkit.Serve(t, h)+"/%ff?access_token=MARKER", "User-Agent", "\xff", "Authorization", "MARKER", "Cookie", "a=MARKER")
	require.NoError(t, tel.Flush(t.Context()))
	scrape := testkit.Get(t, testkit.Serve(t, tel.MetricsHandler()))

	assert.Equal(t, 200, scrape.Status)
	require.Len(t, c.Spans(), 4)
	require.Len(t, logged.Lines(), 1)
	assert.Equal(t, c.Spans()[0].TraceID, logged.Lines()[0]["trace_id"])
	assert.NotContains(t, fmt.Sprint(resp, scrape, c.Spans(), logged), "MARKER")
}

func TestTheResource(t *testing.T) {
	c := testkit.NewCollector(t)
	own := exporters.Resource(resource.NewWithAttributes("https://opentelemetry.io/schemas/1.4.0",
		attribute.String("service.name", "from code"), attribute.String("team", "code")))
	for i, env := range [][]string{nil, {"OTEL_SERVICE_NAME", `"from env"` + "\r", "OTEL_RESOURCE_ATTRIBUTES", "team=env"}} {
		tel := setUp(t, append(env, endpoint, c.HTTP), own)
		runOnce(t, tel)
		require.NoError(t, tel.Shutdown(t.Context()))
		got, want := c.Spans()[3*i].Resource, []string{"code", "env"}[i]
		assert.Equal(t, []string{"from " + want, want}, []string{got["service.name"], got["team"]})
	}
	assert.NotEqual(t, c.Spans()[0].Resource["service.instance.id"], c.Spans()[3].Resource["service.instance.id"])
}

func TestTheProgramsOwnGlobalsAreLeftAlone(t *testing.T) {
	env := []string{endpoint, testkit.NewCollector(t).HTTP}
	first := setUp(t, env)
	assert.Same(t, first.TracerProvider(), otel.GetTracerProvider())
	setUp(t, env, exporters.WithoutGlobals())
	setUp(t, nil)
	assert.Same(t, first.TracerProvider(), otel.GetTracerProvider())

	own := sdktrace.NewTracerProvider()
	otel.SetTracerProvider(own)
	defer otel.SetTracerProvider(first.TracerProvider())
	setUp(t, env)
	assert.Same(t, own, otel.GetTracerProvider())
}

func TestSeriesArePushedOnlyWhenAskedFor(t *testing.T) {
	for _, c := range []struct{ exporter, protocol string }{{"", ""}, {"prometheus", ""}, {"otlp", ""}, {"OTLP", "grpc"}} {
		collector := testkit.NewCollector(t)
		tel := setUp(t, []string{
			"OTEL_METRICS_EXPORTER", c.exporter, protocol, c.protocol, endpoint, map[string]string{"": collector.HTTP, "grpc": collector.GRPC}[c.protocol],
		})
		runOnce(t, tel)
		require.NoError(t, tel.Shutdown(t.Context()))
		var count uint64
		for _, m := range collector.Metrics() {
			if m.GetName() == "lifecycle_stage_duration_seconds" {
				count += m.GetHistogram().GetDataPoints()[0].GetCount()
				assert.Len(t, m.GetHistogram().GetDataPoints()[0].GetExplicitBounds(), 18, "the buckets that dashboards read")
			}
		}
		assert.Equal(t, strings.EqualFold(c.exporter, "otlp"), count == 1, c)
	}
}

func TestLogHandler(t *testing.T) {
	var out testkit.Log
	logger := slog.New(exporters.LogHandler(slog.NewJSONHandler(&out, nil)))
	resp := testkit.Get(t, testkit.Serve(t, wrap(t, setUp(t, nil), lifecycle.Module("auth", lifecycle.On(user, "session", func(ctx context.Context) error {
		logger.With("a", "1").InfoContext(ctx, "plain", "command", "mine")
		logger.WithGroup("g").With("b", "2").InfoContext(ctx, "grouped")
		logger.Info("outside")
		return nil
	})))), "traceparent", traceparent)
	require.Equal(t, 200, resp.Status)

	lines := out.Lines()
	for _, line := range lines {
		delete(line, "time")
		delete(line, "level")
	}
	assert.Equal(t, []map[string]string{
		{"msg": "plain", "a": "1", "trace_id": callerTrace, "stage": "resolve_user_deps", "module": "auth", "command": "mine"},
		{"msg": "grouped", "g": `{"b":"2"}`, "trace_id": callerTrace, "stage": "resolve_user_deps", "module": "auth", "command": "session"},
		{"msg": "outside"},
	}, lines)
}

func TestOptionsReachTheirParts(t *testing.T) {
	c, reg := testkit.NewCollector(t), prometheus.NewRegistry()
	tel := setUp(t, []string{endpoint, c.HTTP}, exporters.ServiceName("till"), exporters.Registry(reg),
		exporters.MetricsOptions(metrics.Buckets(7)), exporters.TraceOptions(trace.Propagator(propagation.Baggage{})))
	testkit.Get(t, testkit.Serve(t, wrap(t, tel)), "traceparent", traceparent)
	require.NoError(t, tel.Flush(t.Context()))

	span := c.Spans().One(t, "GET")
	assert.Equal(t, "till", span.Service)
	assert.NotEqual(t, callerTrace, span.TraceID, "that propagator does not read traceparent")
	series := testkit.Gather(t, reg)
	assert.EqualValues(t, 7, series.Select("lifecycle_line_duration_seconds")[0].GetHistogram().GetBucket()[0].GetUpperBound())
	assert.Empty(t, series.Select("go_goroutines"))
}

func TestTheConsoleExporters(t *testing.T) {
	out, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	require.NoError(t, err)
	stdout := os.Stdout
	os.Stdout = out
	tel := setUp(t, []string{"OTEL_TRACES_EXPORTER", "console", "OTEL_METRICS_EXPORTER", "console"})
	os.Stdout = stdout

	runOnce(t, tel)
	require.NoError(t, errors.Join(tel.Shutdown(t.Context()), out.Close()))
	printed, err := os.ReadFile(out.Name())
	require.NoError(t, err)
	assert.Contains(t, string(printed), `"Name":"resolve_user_deps"`)
	assert.Contains(t, string(printed), `"Name":"lifecycle_stage_duration_seconds"`)
}
