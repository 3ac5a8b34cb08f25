package viewer_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace/viewer"
)

func serve(t *testing.T, h http.Handler) string {
	srv := httptest.NewServer(h)
	t.Cleanup(srv.Close)
	return srv.URL
}

func TestAnyPrefixWithoutATracer(t *testing.T) {
	v := open()
	require.NoError(t, newApp(t, v, lifecycle.On(deps, "load", nothing)).Run(t.Context(), lifecycle.LineCustomer))
	mux := http.NewServeMux()
	mux.Handle("/a/b/", v)
	mux.Handle("/exact", v)
	mux.Handle("/stripped/", http.StripPrefix("/stripped/", v))
	base := serve(t, mux)
	for _, path := range []string{"/a/b/", "/exact", "/stripped/"} {
		at, err := url.Parse(base + path + "?trace=") // what a link to an untraced run comes to
		require.NoError(t, err)
		link := regexp.MustCompile(`class="run" href="([^"]+)"`).FindStringSubmatch(testkit.Get(t, at.String()).Body)
		require.NotNil(t, link, path)
		at, err = at.Parse(link[1])
		require.NoError(t, err)
		require.Contains(t, testkit.Get(t, at.String()).Body, culprit("load"), path)
	}
}

func TestEmptyStates(t *testing.T) {
	v := open(nil)
	require.Contains(t, get(v, "/").Body.String(), "lifecycle.Observe(view)")
	require.NotContains(t, get(v, "/?format=json").Body.String(), "null")
	newApp(t, v, lifecycle.On(deps, "planned", nothing))
	require.Regexp(t, `(?s)Send your application a request.*planned`, get(v, "/").Body.String())
}

func TestMethodsAndHeaders(t *testing.T) {
	base := serve(t, open())
	page := testkit.Get(t, base)
	sum := sha256.Sum256([]byte(regexp.MustCompile(`(?s)<style>(.*)</style>`).FindStringSubmatch(page.Body)[1]))
	require.Equal(t, "default-src 'none'; style-src 'sha256-"+base64.StdEncoding.EncodeToString(sum[:])+
		"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'", page.Header.Get("Content-Security-Policy"))
	require.Equal(t, "no-store", page.Header.Get("Cache-Control"))
	require.Empty(t, page.Header.Get("Refresh"))
	require.Equal(t, "2", testkit.Get(t, base+"?live").Header.Get("Refresh"))
	require.Equal(t, "application/json", testkit.Get(t, base+"?format=json").Header.Get("Content-Type"))
	require.Equal(t, http.StatusOK, testkit.Do(t, http.DefaultClient, http.MethodHead, base, nil).Status)
	require.Equal(t, http.StatusMethodNotAllowed, testkit.Do(t, http.DefaultClient, http.MethodPost, base, nil).Status)
	for query, status := range map[string]int{
		"trace=abc": 400, "trace=" + strings.Repeat("0", 32): 400, "trace=" + strings.Repeat("g", 32): 400,
		"run=0": 400, "run=-1": 400, "run=7": 404, "trace=" + traceID: 404,
	} {
		require.Equal(t, status, testkit.Get(t, base+"?"+query).Status, query)
		require.Contains(t, testkit.Get(t, base+"?format=json&"+query).Body, `{"error":`, query)
	}
}

func TestClientTextStaysTextAndSecretsStayOut(t *testing.T) {
	testkit.CaptureLog(t)
	v, entered, release := open(), make(chan struct{}), make(chan struct{})
	app := newApp(t, v, traced(sdktrace.AlwaysSample()), lifecycle.On(deps, "fetch", func(ctx context.Context) error {
		close(entered)
		<-release
		r := httpline.Request(ctx)
		return lifecycle.Step(ctx, "<script>", fails(&url.Error{Op: "Get", URL: "http://api/?" + r.URL.RawQuery, Err: errors.New(r.URL.Path)}))
	}))
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet,
		serve(t, httpline.Wrap(app, nil))+"/%3Cscript%3E%22%ff"+strings.Repeat("x", 10000)+"?access_token=MARKER", nil)
	require.NoError(t, err)
	req.Header = http.Header{"Authorization": {"MARKER"}, "Cookie": {"id=MARKER"}, "Traceparent": {"00-" + traceID + "-00f067aa0ba902b7-01"}}
	done := make(chan error)
	go func() { _, err := testkit.Try(http.DefaultClient, req); done <- err }()
	check := func() {
		for _, query := range []string{"", "format=json", "trace=" + traceID, "format=json&trace=" + traceID} {
			body := get(v, "/?"+query).Body.String()
			require.Regexp(t, `/(&lt;|\\u003c)script`, body)
			require.NotContains(t, body, "<script")
			require.NotContains(t, body, "MARKER")
			require.NotContains(t, body, strings.Repeat("x", 4096))
			require.True(t, utf8.ValidString(body))
		}
	}
	<-entered
	check()
	close(release)
	require.NoError(t, <-done)
	testkit.Eventually(t, "the run to end", func() bool { return len(read[overview](t, v, "").Failed.Runs) == 1 })
	check()
	require.Len(t, read[overview](t, v, "").Failed.Runs[0].Path, 256)
}

func TestJaegerLinks(t *testing.T) {
	for _, tc := range []struct {
		base, want string
		sampler    sdktrace.Sampler
		warnings   int
	}{
		{"http://localhost:16686", "http://localhost:16686/trace/" + traceID, sdktrace.AlwaysSample(), 0},
		{` "https://me:secret@localhost/ui/" `, "https://localhost/ui/trace/" + traceID, sdktrace.AlwaysSample(), 0},
		{"http://localhost:16686", "", sdktrace.NeverSample(), 0},
		{"", "", sdktrace.AlwaysSample(), 0},
		{"localhost:16686", "", sdktrace.AlwaysSample(), 1},
		{"javascript://localhost/x", "", sdktrace.AlwaysSample(), 1},
	} {
		t.Run(tc.base, func(t *testing.T) {
			log := testkit.CaptureLog(t)
			v := open(viewer.Jaeger(tc.base))
			require.NoError(t, newApp(t, v, traced(tc.sampler)).Run(inTrace(t.Context()), lifecycle.LineCustomer))
			require.Equal(t, tc.want, read[lookup](t, v, "run=1").Runs[0].JaegerURL)
			require.Equal(t, tc.want != "", strings.Contains(get(v, "/?run=1").Body.String(), "Open in Jaeger"))
			require.Len(t, log.Lines(), tc.warnings)
		})
	}
}

// The files pin every field's name. Change them only by adding to them.
func TestJSONKeepsItsShape(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, release := open(viewer.Jaeger("http://localhost:16686")), make(chan struct{})
		defer close(release)
		app := newApp(t, v, traced(sdktrace.AlwaysSample()),
			lifecycle.Define("job", "work"), lifecycle.On("work", "hang", until(release)),
			lifecycle.Define(lifecycle.LineCustomer, deps), lifecycle.Define(lifecycle.LineSPA, lifecycle.StageSPATransition),
			lifecycle.Budget(deps, 100*ms, lifecycle.ForPage("/cart")),
			lifecycle.Module("cart", lifecycle.On(deps, "load", func(ctx context.Context) error {
				return lifecycle.Step(ctx, "query", takes(150500*time.Microsecond))
			})))
		go func() { _ = app.Run(inTrace(t.Context()), "job") }()
		httpline.Wrap(app, answers(200)).ServeHTTP(httptest.NewRecorder(),
			httptest.NewRequestWithContext(inTrace(t.Context()), http.MethodGet, "/cart", nil))
		time.Sleep(3 * time.Second)

		// Line numbers move, and times are in the machine's zone.
		unstable := regexp.MustCompile(`"(source|since|start|last)":"[^"]*"`)
		for file, query := range map[string]string{"overview": "", "trace": "&trace=" + traceID} {
			requireGolden(t, file, unstable.ReplaceAll(get(v, "/?format=json"+query).Body.Bytes(), []byte(`"$1":""`)))
		}
	})
}

var update = flag.Bool("update", false, "write the files in testdata anew")

func requireGolden(t *testing.T, name string, got []byte) {
	t.Helper()
	file := fmt.Sprintf("testdata/%s.json", name)
	if *update {
		var indented bytes.Buffer
		require.NoError(t, json.Indent(&indented, got, "", "  "))
		require.NoError(t, os.WriteFile(file, indented.Bytes(), 0o644))
	}
	want, err := os.ReadFile(file)
	require.NoError(t, err)
	require.JSONEq(t, string(want), string(got))
}

func FuzzQuery(f *testing.F) {
	v := open()
	app := newApp(f, v, traced(sdktrace.AlwaysSample()), lifecycle.On(deps, "x", fails(errors.New("<script>"))))
	require.Error(f, app.Run(inTrace(f.Context()), lifecycle.LineCustomer))
	for _, seed := range []string{
		"", "live", "run=1", "run=1&format=json", "run=99999999999999999999", "trace=" + traceID, "trace=00-" + traceID + "-<script>-01",
		`trace="><script>`, "trace=%ff&format=json", "trace=---", "%zz;=&&",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, query string) {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.URL.RawQuery = query
		v.ServeHTTP(w, r)
		require.Contains(t, []int{http.StatusOK, http.StatusBadRequest, http.StatusNotFound}, w.Code)
		require.NotContains(t, w.Body.String(), "<script")
		require.True(t, utf8.Valid(w.Body.Bytes()))
		require.Equal(t, r.URL.Query().Get("format") == "json", json.Valid(w.Body.Bytes()))
	})
}
