//go:build unix

package causes_test

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/stageline/stageline/internal/testkit"
)

// slow is how long each fault lasts: four times the default budget.
const slow = 2 * time.Second

// world is the service's program, and the servers that it calls.
type world struct{ binary, database, upstream, backend string }

func newWorld(t *testing.T) *world {
	w := &world{binary: filepath.Join(t.TempDir(), "service"), database: startPostgres(t)}
	out, err := exec.CommandContext(t.Context(), "go", "build", "-o", w.binary, "./service").CombinedOutput()
	require.NoError(t, err, "%s", out)

	w.upstream = testkit.Serve(t, http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/slow") {
			time.Sleep(slow)
		}
		_, _ = io.WriteString(rw, "prices")
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	backend := grpc.NewServer()
	grpc_health_v1.RegisterHealthServer(backend, slowBackend{})
	go func() { _ = backend.Serve(l) }()
	t.Cleanup(backend.Stop)
	w.backend = l.Addr().String()
	return w
}

type slowBackend struct {
	grpc_health_v1.UnimplementedHealthServer
}

func (slowBackend) Check(context.Context, *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	time.Sleep(slow)
	return &grpc_health_v1.HealthCheckResponse{}, nil
}

// service is the program while it runs, at a sampling ratio of 0.
type service struct {
	*world
	t          *testing.T
	process    *testkit.Process
	collector  *testkit.Collector
	url, debug string
}

func (w *world) start(t *testing.T, args ...string) *service {
	addr, debug := freeAddr(t), freeAddr(t)
	s := &service{world: w, t: t, collector: testkit.NewCollector(t), url: "http://" + addr, debug: "http://" + debug}
	host, port, _ := net.SplitHostPort(debug)
	s.process = testkit.Start(t, []string{
		"OTEL_TRACES_SAMPLER=parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG=0", "OTEL_BSP_SCHEDULE_DELAY=100",
		"OTEL_EXPORTER_OTLP_ENDPOINT=" + s.collector.HTTP, "OTEL_EXPORTER_PROMETHEUS_HOST=" + host, "OTEL_EXPORTER_PROMETHEUS_PORT=" + port,
	}, w.binary, append(args, "-addr", addr, "-database", w.database, "-upstream", w.upstream, "-backend", w.backend, "-slow", slow.String())...)
	testkit.Eventually(t, "the service to answer", func() bool { return s.try("/quick") == nil })
	return s
}

func (s *service) try(route string) error {
	req, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.url+route, nil)
	if err != nil {
		return err
	}
	resp, err := testkit.Try(http.DefaultClient, req)
	assert.Less(s.t, resp.Status, 500, "%s: %s", route, resp.Body)
	return err
}

// request sends one request to each route, all at once, after bringing about the
// faults that need it.
func (s *service) request(routes ...string) {
	var wg sync.WaitGroup
	if strings.Contains(strings.Join(routes, " "), "/locked") {
		conn, err := pgx.Connect(s.t.Context(), s.database)
		require.NoError(s.t, err)
		_, err = conn.Exec(s.t.Context(), "BEGIN; LOCK TABLE entries")
		require.NoError(s.t, err)
		wg.Go(func() {
			time.Sleep(slow)
			assert.NoError(s.t, conn.Close(s.t.Context()))
		})
	}
	for _, route := range routes {
		wg.Go(func() {
			switch dir, name := path.Split(route); name {
			case "mutex":
				assert.NoError(s.t, s.try("/refresh"))
			case "pool":
				assert.NoError(s.t, s.try(dir+"hold"))
			}
			assert.NoError(s.t, s.try(route))
		})
	}
	wg.Wait()
}

// logLine is what the log says of a slow request.
type logLine struct {
	Msg, Route, Kind, Cause, Code string
	TraceID                       string `json:"trace_id"`
}

// String is the kind and the name, as in "database store.(*pgxStore).Entries".
func (l logLine) String() string {
	if l.Kind == "call" || l.Kind == "repeated_call" {
		return l.Kind + " " + l.Cause
	}
	return strings.TrimSuffix(l.Kind+" "+path.Base(l.Cause), " .")
}

// logged returns the lines about a route. The log has one for each distinct cause.
func (s *service) logged(route string) (lines []logLine) {
	for text := range strings.Lines(s.process.Output.String()) {
		var line logLine
		if json.Unmarshal([]byte(text), &line) == nil && line.Route == route && line.Kind != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

func (s *service) awaitLogged(route string) []logLine {
	s.t.Helper()
	testkit.Eventually(s.t, "a log line about "+route, func() bool { return len(s.logged(route)) > 0 })
	return s.logged(route)
}

// awaitSpan returns the server span of a trace that was kept.
func (s *service) awaitSpan(traceID string) (server testkit.Span) {
	s.t.Helper()
	testkit.Eventually(s.t, "the trace "+traceID, func() bool {
		for _, server = range s.collector.Spans().Of(traceID) {
			if server.Parent == "" {
				return true
			}
		}
		return false
	})
	return server
}
