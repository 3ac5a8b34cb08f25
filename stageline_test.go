package stageline_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"
	"go.uber.org/goleak"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

const (
	hostVariable = "OTEL_EXPORTER_PROMETHEUS_HOST"
	portVariable = "OTEL_EXPORTER_PROMETHEUS_PORT"
	requests     = "lifecycle_http_request_duration_seconds"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// setUp gives the second listener a free port, and then sets the pairs of env.
func setUp(t *testing.T, env ...string) *testkit.Log {
	testkit.CleanEnv(t, append([]string{portVariable, "0"}, env...)...)
	t.Cleanup(http.DefaultClient.CloseIdleConnections)
	return testkit.CaptureLog(t)
}

func start(t *testing.T, opts ...stageline.Option) *stageline.Service {
	s, err := stageline.Start(t.Context(), opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Shutdown(t.Context())) })
	return s
}

// secondAddress reads the second listener's address from the log.
func secondAddress(t *testing.T, log *testkit.Log) (address string) {
	for _, line := range log.Lines() {
		if line["viewer"] != "" {
			address = line["address"]
		}
	}
	require.NotEmpty(t, address, log.String())
	return address
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func get(h http.Handler, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, target, nil))
	return w
}

func pages() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /users/{id}", func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, "user "+r.PathValue("id")) })
	return mux
}

func terminate(t *testing.T) {
	self, err := os.FindProcess(os.Getpid())
	require.NoError(t, err)
	require.NoError(t, self.Signal(syscall.SIGTERM))
}

func TestListenAndServeFromInitToTheLastExport(t *testing.T) {
	collector := testkit.NewCollector(t)
	log := setUp(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP, "OTEL_BSP_SCHEDULE_DELAY", "3600000")
	opening, opened := make(chan struct{}), make(chan struct{})
	l, mux, result := listen(t), pages(), make(chan error, 1)
	go func() {
		result <- stageline.ListenAndServe("", mux, nil,
			stageline.Modules(lifecycle.On(lifecycle.StageInit, "open", func(context.Context) error { close(opening); <-opened; return nil })),
			stageline.Modules(lifecycle.On(lifecycle.StageClose, "release", testkit.Nothing)),
			stageline.ExporterOptions(exporters.ServiceName("accounts")),
			stageline.WrapOptions(httpline.ServerTiming(testkit.Everyone)),
			stageline.ServeOptions(httpline.Listener(l)),
		)
	}()
	<-opening
	second, url := "http://"+secondAddress(t, log), "http://"+l.Addr().String()
	assert.Equal(t, http.StatusOK, testkit.Get(t, second+"/healthz").Status)
	assert.Equal(t, http.StatusServiceUnavailable, testkit.Get(t, second+"/readyz").Status)
	close(opened)

	page := testkit.Get(t, url+"/users/7")
	assert.Equal(t, "user 7", page.Body)
	assert.NotEmpty(t, page.Header.Get("Server-Timing"))
	assert.Equal(t, http.StatusOK, testkit.Get(t, second+"/readyz").Status)
	assert.Equal(t, http.StatusNotFound, testkit.Get(t, url+"/metrics").Status)
	assert.Equal(t, 1, testkit.Scrape(t, second+"/metrics").Count(requests, "http_route=/users/{id}"))
	assert.Contains(t, testkit.Get(t, second).Body, "<title>stageline viewer", "the root leads to the viewer")

	terminate(t)
	require.NoError(t, <-result)
	assert.Equal(t, "accounts", collector.Spans().One(t, "GET /users/{id}").Service)
	assert.Contains(t, collector.Spans().Paths(), "close > close > release")
}

func TestListenAndServeReportsWhatKeepsItFromStarting(t *testing.T) {
	taken := listen(t).Addr().String()
	for want, c := range map[string]struct {
		addr string
		env  []string
		opt  stageline.Option
	}{
		taken:                         {addr: taken},
		"no database":                 {opt: stageline.Modules(lifecycle.On(lifecycle.StageInit, "open", testkit.Fail(errors.New("no database"))))},
		`"nowhere"`:                   {opt: stageline.Modules(lifecycle.On("nowhere", "lost", testkit.Nothing))},
		"OTEL_EXPORTER_OTLP_ENDPOINT": {env: []string{"OTEL_EXPORTER_OTLP_ENDPOINT", "http://"}},
	} {
		t.Run(want, func(t *testing.T) {
			setUp(t, c.env...)
			require.ErrorContains(t, stageline.ListenAndServe(cmp.Or(c.addr, "127.0.0.1:0"), pages(), c.opt), want)
		})
	}
}

func TestACollectorThatRefusesDoesNotFailAStop(t *testing.T) {
	collector := testkit.NewCollector(t)
	collector.Break(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadRequest) })
	log := setUp(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP, "OTEL_BSP_SCHEDULE_DELAY", "3600000")
	l, result := listen(t), make(chan error, 1)
	go func() { result <- stageline.ListenAndServe("", pages(), stageline.ServeOptions(httpline.Listener(l))) }()
	testkit.Get(t, "http://"+l.Addr().String()+"/users/1")
	terminate(t)
	require.NoError(t, <-result)
	assert.Contains(t, log.String(), "some telemetry was lost at shutdown")
}

func TestReadinessUnderStart(t *testing.T) {
	setUp(t)
	ready := func(s *stageline.Service) bool { return get(s.Handler(), "/readyz").Code == http.StatusOK }

	t.Run("with no init command", func(t *testing.T) {
		s := start(t)
		assert.True(t, ready(s))
		assert.Equal(t, http.StatusOK, get(httpline.Readiness(s.Runner()), "/").Code)
		require.NoError(t, s.Shutdown(t.Context()))
		assert.False(t, ready(s))
	})
	t.Run("with one", func(t *testing.T) {
		records, observe := testkit.NewRecords()
		s := start(t, stageline.Modules(observe, lifecycle.On(lifecycle.StageInit, "open", testkit.Nothing)))
		assert.False(t, ready(s))
		require.NoError(t, s.Runner().Run(t.Context(), lifecycle.LineInit))
		assert.True(t, ready(s))
		require.NoError(t, s.Shutdown(t.Context()))
		assert.Len(t, records, 1, "neither Start nor Shutdown runs a line")
	})
	t.Run("while requests are turned away", func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		s := start(t, stageline.Modules(lifecycle.On(lifecycle.StageClear, "audit", func(context.Context) error { <-release; return nil })))
		h := s.Wrap(pages())
		for range 4096 {
			get(h, "/users/1")
		}
		require.Equal(t, http.StatusServiceUnavailable, get(h, "/users/1").Code)
		assert.False(t, ready(s))
	})
}

func TestShutdownWaitsForClearAndExportsIt(t *testing.T) {
	collector := testkit.NewCollector(t)
	setUp(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP)
	ctx, cancel := context.WithCancel(t.Context())
	s, err := stageline.Start(ctx, stageline.Modules(lifecycle.On(lifecycle.StageClear, "audit", testkit.Take(100*time.Millisecond))))
	require.NoError(t, err)
	cancel()
	get(s.Wrap(pages()), "/users/1")
	require.NoError(t, s.Shutdown(ctx))
	assert.False(t, collector.Spans().One(t, "audit").Failed)
}

func TestShutdownGivesUpOnAStuckRunAndStillExports(t *testing.T) {
	collector := testkit.NewCollector(t)
	log := setUp(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP, "OTEL_BSP_SCHEDULE_DELAY", "3600000")
	release := make(chan struct{})
	defer close(release)
	s, err := stageline.Start(t.Context(), stageline.Modules(lifecycle.On(lifecycle.StageClear, "audit", func(context.Context) error { <-release; return nil })))
	require.NoError(t, err)
	require.NoError(t, s.Runner().Run(t.Context(), lifecycle.LineInit))
	get(s.Wrap(pages()), "/users/1")

	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
	defer cancel()
	err = s.Shutdown(ctx)
	require.ErrorContains(t, err, "of 1 requests")
	assert.Equal(t, err, s.Shutdown(ctx))
	collector.Spans().One(t, "init")
	l, err := net.Listen("tcp", secondAddress(t, log))
	require.NoError(t, err, "the second port is free again")
	require.NoError(t, l.Close())
}

func TestTheGlobalTracerProvider(t *testing.T) {
	setUp(t)
	propagator := otel.GetTextMapPropagator()
	s := start(t)
	assert.Same(t, s.Telemetry().TracerProvider(), otel.GetTracerProvider(), "it is installed even with no exporter")
	assert.Equal(t, propagator, otel.GetTextMapPropagator(), "which would tell other services not to sample")

	start(t, stageline.ExporterOptions(exporters.WithoutGlobals()))
	assert.Same(t, s.Telemetry().TracerProvider(), otel.GetTracerProvider())

	own := sdktrace.NewTracerProvider()
	otel.SetTracerProvider(own)
	defer otel.SetTracerProvider(s.Telemetry().TracerProvider())
	start(t)
	assert.Same(t, own, otel.GetTracerProvider())
}

func TestALibrarysCallReachesTheViewerWithNoExporter(t *testing.T) {
	log := setUp(t)
	s := start(t, stageline.Modules(lifecycle.Budget(lifecycle.StageGeneratePage, time.Millisecond)))
	get(s.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, span := otel.Tracer("driver").Start(r.Context(), "query", oteltrace.WithSpanKind(oteltrace.SpanKindClient),
			oteltrace.WithAttributes(attribute.String("db.query.text", "SELECT name FROM members WHERE email = 'ada@example.com'")))
		time.Sleep(300 * time.Millisecond)
		span.End()
	})), "/?token=hunter2")

	page := testkit.Get(t, "http://"+secondAddress(t, log)+"/debug/lifecycle/").Body
	for _, text := range []string{page, log.String()} {
		assert.Contains(t, text, "members")
		assert.NotContains(t, text, "ada@example.com")
		assert.NotContains(t, text, "hunter2")
	}
}

func TestANilHandlerIsTheDefaultMuxWithoutOurDependenciesPages(t *testing.T) {
	setUp(t)
	s := start(t)
	for _, path := range []string{"/debug/vars", "/debug/requests", "/debug/events"} {
		assert.NotEqual(t, http.StatusNotFound, get(s.Wrap(http.DefaultServeMux), path).Code, path)
		assert.Equal(t, http.StatusNotFound, get(s.Wrap(nil), path).Code, path)
		assert.Equal(t, "page "+path[len("/debug/"):], get(s.Wrap(nil), "http://own.test"+path).Body.String())
	}
	assert.Equal(t, "page other", get(s.Wrap(nil), "http://own.test/debug/other").Body.String())
	assert.Equal(t, 4, testkit.Gather(t, s.Telemetry().Registry()).Count(requests, "http_route=/debug/{page}"))
}

func init() {
	http.HandleFunc("own.test/debug/{page}", func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, "page "+r.PathValue("page")) })
}

func TestStartRefusesOptionsThatItWouldIgnore(t *testing.T) {
	_, err := stageline.Start(t.Context(), stageline.ServeOptions(httpline.ShutdownDelay(1)))
	require.ErrorContains(t, err, "give those options to httpline.Serve")
}
