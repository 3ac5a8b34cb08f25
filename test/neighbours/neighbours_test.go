package neighbours_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"bufio"
	"path/filepath"

	"github.com/coder/websocket"
	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// rig is an application with real exports.
type rig struct {
	*testkit.Collector
	testkit.Records
	tel *exporters.Telemetry
	app *lifecycle.Runner
}

func newRig(t *testing.T) *rig {
	r := &rig{Collector: testkit.NewCollector(t)}
	testkit.CleanEnv(t, "OTEL_EXPORTER_OTLP_ENDPOINT", r.HTTP)
	var err error
	r.tel, err = exporters.Setup(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.tel.Shutdown(t.Context())) })
	var observe lifecycle.Option
	r.Records, observe = testkit.NewRecords()
	r.app = testkit.App(t, lifecycle.Observe(r.tel), observe, lifecycle.On(lifecycle.StageResolveUserDeps, "session", testkit.Nothing))
	return r
}

// after waits for n runs, and returns what they left.
func (r *rig) after(t *testing.T, n int) (testkit.Spans, testkit.Series) {
	for range n {
		r.Next(t)
	}
	require.NoError(t, r.tel.Flush(t.Context()))
	return r.Spans(), testkit.Gather(t, r.tel.Registry())
}

func ok(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok") }

const requests = "lifecycle_http_request_duration_seconds"

func TestRouters(t *testing.T) {
	c, g, e := chiRouter(), ginRouter(), echoRouter()
	c.Route("/api", func(api chi.Router) { api.Get("/u/{id}", ok) })
	g.GET("/api/u/:id", func(c *gin.Context) {
		c.Stream(func(w io.Writer) bool { _, _ = io.WriteString(w, "ok"); return false }) // needs CloseNotify and Flush
	})
	e.GET("/api/u/:id", func(c echo.Context) error { return c.String(http.StatusOK, "ok") })

	for name, c := range map[string]struct {
		wrap  func(*lifecycle.Runner) http.Handler
		route string
	}{
		"chi":  {func(app *lifecycle.Runner) http.Handler { return httpline.Wrap(app, c) }, "/api/u/{id}"},
		"gin":  {func(app *lifecycle.Runner) http.Handler { return httpline.Wrap(app, g) }, "/api/u/:id"},
		"echo": {func(app *lifecycle.Runner) http.Handler { return httpline.Wrap(app, e) }, "/api/u/:id"},
		"as chi's middleware": {func(app *lifecycle.Runner) http.Handler {
			router := chi.NewRouter()
			router.Use(httpline.Middleware(app))
			router.Use(chiRouter().Middlewares()...)
			router.Get("/api/u/{id}", ok)
			return router
		}, "/api/u/{id}"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			url := testkit.Serve(t, c.wrap(r.app))
			for i := range 5 {
				assert.Equal(t, "ok", testkit.Get(t, fmt.Sprint(url, "/api/u/", i)).Body)
				assert.Equal(t, 404, testkit.Get(t, fmt.Sprint(url, "/unknown", i)).Status)
			}
			spans, series := r.after(t, 10)
			assert.Len(t, spans.Named("GET "+c.route), 5)
			assert.Equal(t, 5, series.Count(requests, "http_route="+c.route, "http_response_status_code=200"))
			assert.Equal(t, 5, series.Count(requests, "http_route=", "http_response_status_code=404"))
		})
	}
}

func TestOtelhttp(t *testing.T) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /u/{id}", ok)
	const caller = "4bf92f3577b34da6a3ce929d0e0e4736"
	spansOf := func(t *testing.T, r *rig, h http.Handler) testkit.Spans {
		srv := httptest.NewServer(h)
		testkit.Get(t, srv.URL+"/u/1", "traceparent", "00-"+caller+"-00f067aa0ba902b7-01")
		srv.Close()
		spans, _ := r.after(t, 1)
		assert.Len(t, spans.Of(caller), 6)
		return spans
	}
	t.Run("outside", func(t *testing.T) {
		r := newRig(t)
		spans := spansOf(t, r, otelhttp.NewHandler(httpline.Wrap(r.app, mux), "server"))
		assert.Contains(t, spans.Paths(), "GET /u/{id} > customer > resolve_user_deps > session", "otelhttp still learns the route")
		assert.Equal(t, "SERVER INTERNAL", spans.One(t, "GET /u/{id}").Kind+" "+spans.One(t, "customer").Kind)
	})
	t.Run("inside", func(t *testing.T) {
		r := newRig(t)
		spans := spansOf(t, r, httpline.Wrap(r.app, otelhttp.NewHandler(mux, "server")))
		// otelhttp reads the header again, so its span is the caller's child, beside ours.
		assert.Equal(t, spans.One(t, "GET").Parent, spans.One(t, "GET /u/{id}").Parent)

		r = newRig(t)
		testkit.Get(t, testkit.Serve(t, httpline.Wrap(r.app, otelhttp.NewHandler(mux, "server")))+"/u/1")
		spans, _ = r.after(t, 1)
		assert.Contains(t, spans.Paths(), "GET > generate_page > handler > GET /u/{id}")
	})
}

func TestPromhttpOnTheSameRegistry(t *testing.T) {
	r := newRig(t)
	theirs := prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "http_server_request_duration_seconds"}, []string{"code"})
	r.tel.Registry().MustRegister(theirs)
	srv := httptest.NewServer(promhttp.InstrumentHandlerDuration(theirs, httpline.Wrap(r.app, promhttp.InstrumentHandlerDuration(theirs, http.NotFoundHandler()))))
	testkit.Get(t, srv.URL)
	srv.Close()
	_, series := r.after(t, 1)
	assert.Equal(t, 2, series.Count("http_server_request_duration_seconds", "code=404"))
	assert.Equal(t, 1, series.Count(requests, "http_response_status_code=404"))
}

func TestStreamsDoNotSkewTheSeries(t *testing.T) {
	const long = time.Second
	file := filepath.Join(t.TempDir(), "large")
	require.NoError(t, os.WriteFile(file, make([]byte, 64<<20), 0o600))
	mux := http.NewServeMux()
	mux.HandleFunc("/quick", ok)
	mux.HandleFunc("/file", func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, file) })
	mux.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, "data: hello\n\n")
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	mux.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		for err == nil {
			var message []byte
			if _, message, err = conn.Read(r.Context()); err == nil {
				err = conn.Write(r.Context(), websocket.MessageText, message)
			}
		}
	})
	r := newRig(t)
	url := testkit.Serve(t, httpline.Wrap(r.app, mux, httpline.ServerTiming(testkit.Everyone)))

	socket, handshake, err := websocket.Dial(t.Context(), url+"/socket", nil) //nolint:bodyclose // Dial owns it.
	require.NoError(t, err)
	assert.NotEmpty(t, handshake.Header["Server-Timing"])
	events, err := http.Get(url + "/events")
	require.NoError(t, err)
	line, _ := bufio.NewReader(events.Body).ReadString('\n')
	assert.Equal(t, "data: hello\n", line)
	download, err := http.Get(url + "/file")
	require.NoError(t, err)
	for range 20 {
		testkit.Get(t, url+"/quick")
	}
	require.NoError(t, testkit.Take(long)(t.Context()))
	assert.Less(t, testkit.Gather(t, r.tel.Registry()).Value("lifecycle_stage_oldest_running_seconds"), long.Seconds())

	require.NoError(t, socket.Write(t.Context(), websocket.MessageText, []byte("ping")))
	_, message, err := socket.Read(t.Context())
	require.NoError(t, err)
	assert.Equal(t, "ping", string(message))
	_, err = io.Copy(io.Discard, download.Body)
	require.NoError(t, errors.Join(err, download.Body.Close(), events.Body.Close(), socket.Close(websocket.StatusNormalClosure, "")))

	spans, series := r.after(t, 23)
	for _, name := range []string{requests, "lifecycle_line_duration_seconds", "lifecycle_stage_duration_seconds", "lifecycle_command_blocking_seconds_total"} {
		assert.Less(t, series.Value(name), long.Seconds(), name)
	}
	assert.Zero(t, series.Value("lifecycle_stage_over_budget_total")+series.Value("lifecycle_line_failures_total"))
	assert.Equal(t, 1, series.Count(requests, "http_route=/socket", "http_response_status_code=101"))
	for _, route := range []string{"/socket", "/events", "/file"} {
		assert.GreaterOrEqual(t, spans.One(t, "GET "+route).Duration, long)
	}
}
