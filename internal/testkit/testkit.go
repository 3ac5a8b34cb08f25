// Package testkit holds the real parts that the project's tests share: an OTLP
// receiver, a scraper, a log reader, and a way to run programs.
package testkit

import (
	"bytes"
	"encoding/json"
	"io"
	"log"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Patience is how long a test waits for what should come at once.
const Patience = 30 * time.Second

// Eventually waits for something that another process or the server does.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	Within(t, Patience, what, done)
}

// Within is Eventually with a limit of its own. done runs on the test's goroutine.
func Within(t testing.TB, limit time.Duration, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 200*time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "gave up waiting for %s", what)
		time.Sleep(pause)
	}
}

// Tool returns the path of a program in $STAGELINE_TOOLS or on PATH. Without
// it the test is skipped, or fails in CI.
func Tool(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{filepath.Join(os.Getenv("STAGELINE_TOOLS"), name), name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	require.Empty(t, os.Getenv("CI"), "%s is missing, and CI must have it", name)
	t.Skipf("%s is not installed", name)
	return ""
}

// CleanEnv hides the machine's OTEL_* variables, and sets the given pairs.
func CleanEnv(t testing.TB, pairs ...string) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for i := 0; i < len(pairs); i += 2 {
		t.Setenv(pairs[i], pairs[i+1])
	}
}

// Buffer is a bytes.Buffer that is safe for concurrent use.
type Buffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// Log is what was written through log/slog and log.
type Log struct{ Buffer }

// CaptureLog takes the default logger over until the test ends.
func CaptureLog(t testing.TB) *Log {
	l, before := &Log{}, slog.Default()
	slog.SetDefault(slog.New(slog.NewJSONHandler(l, nil)))
	t.Cleanup(func() {
		slog.SetDefault(before)
		log.SetOutput(os.Stderr)
	})
	return l
}

// Lines returns each record's attributes; those that are not strings, as JSON.
func (l *Log) Lines() []map[string]string {
	var lines []map[string]string
	for dec := json.NewDecoder(strings.NewReader(l.String())); ; {
		var raw map[string]json.RawMessage
		if dec.Decode(&raw) != nil {
			return lines
		}
		line := map[string]string{}
		for key, value := range raw {
			text := string(value)
			_ = json.Unmarshal(value, &text)
			line[key] = text
		}
		lines = append(lines, line)
	}
}

// Response is an answer that was read to its end.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Get fetches url, with header given as name and value in turn.
func Get(t testing.TB, url string, header ...string) Response {
	t.Helper()
	return Do(t, http.DefaultClient, http.MethodGet, url, nil, header...)
}

// Do sends a request, and fails the test unless a whole answer comes.
func Do(t testing.TB, client *http.Client, method, url string, body io.Reader, header ...string) Response {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, body)
	require.NoError(t, err)
	for i := 0; i < len(header); i += 2 {
		req.Header.Add(header[i], header[i+1])
	}
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	resp, err := Try(client, req)
	require.NoError(t, err)
	return resp
}

// Try is Do for goroutines other than the test's, and for requests that may fail.
func Try(client *http.Client, req *http.Request) (Response, error) {
	resp, err := client.Do(req) //nolint:gosec // The tests' own servers.
	if err != nil {
		return Response{}, err
	}
	defer func() { _ = resp.Body.Close() }()
	data, err := io.ReadAll(resp.Body)
	return Response{resp.StatusCode, resp.Header, string(data)}, err
}
