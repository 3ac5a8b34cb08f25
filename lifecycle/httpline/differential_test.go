package httpline_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// act is one thing that a handler does. It returns what it could observe.
type act struct {
	name string
	do   func(w http.ResponseWriter, r *http.Request) string
}

func (a act) GoString() string { return a.name }

func acts(file string) []act {
	type rw = http.ResponseWriter
	type req = *http.Request
	rc := http.NewResponseController
	var all []act
	add := func(name string, do func(rw, req) string) { all = append(all, act{name, do}) }

	for _, status := range []int{103, 200, 201, 204, 304, 404, 500, 42} {
		add(fmt.Sprint("status ", status), func(w rw, _ req) string { w.WriteHeader(status); return "" })
	}
	for _, h := range [][2]string{
		{"X-A", "1"}, {"Content-Type", "text/x"}, {"Content-Length", "5"}, {"Content-Length", "x"}, {"Connection", "close"},
		{"Trailer", "X-Sum"}, {"X-Sum", "9"}, {http.TrailerPrefix + "X-Late", "1"}, {"Trailer", "Server-Timing"}, {"Server-Timing", "db;dur=5"},
	} {
		add("header "+h[0]+": "+h[1], func(w rw, _ req) string { w.Header().Add(h[0], h[1]); return "" })
	}
	for _, size := range []int{0, 5, 600, 5000} {
		body := ("<html>" + strings.Repeat("x", size))[:size]
		add(fmt.Sprint("write ", size), func(w rw, _ req) string { return fmt.Sprint(w.Write([]byte(body))) })
		add(fmt.Sprint("write string ", size), func(w rw, _ req) string { return fmt.Sprint(io.WriteString(w, body)) })
		add(fmt.Sprint("copy ", size), func(w rw, _ req) string { return fmt.Sprint(io.CopyN(w, strings.NewReader(body), int64(size))) })
		add(fmt.Sprint("copy file ", size), func(w rw, _ req) string {
			f, _ := os.Open(file)
			defer func() { _ = f.Close() }()
			n, err := io.CopyN(w, f, int64(size))
			return fmt.Sprint(n, err != nil)
		})
	}
	add("copy from a failing reader", func(w rw, _ req) string { return fmt.Sprint(io.Copy(w, iotest.ErrReader(errBoom))) })
	add("flush", func(w rw, _ req) string { w.(http.Flusher).Flush(); return "" })
	add("controller flush", func(w rw, _ req) string { _ = rc(w).Flush(); return "" })
	add("deadlines", func(w rw, _ req) string {
		later := time.Now().Add(time.Hour)
		return fmt.Sprint(rc(w).SetReadDeadline(later), rc(w).SetWriteDeadline(later), rc(w).EnableFullDuplex())
	})
	add("read a little", func(_ rw, r req) string {
		buf := make([]byte, 3)
		n, err := io.ReadFull(r.Body, buf)
		return fmt.Sprint(string(buf[:n]), err)
	})
	add("read all", func(_ rw, r req) string {
		body, err := io.ReadAll(r.Body)
		return fmt.Sprint(string(body), err, r.Trailer)
	})
	add("close the body", func(_ rw, r req) string { return fmt.Sprint(r.Body.Close()) })
	add("form", func(_ rw, r req) string { return r.FormValue("a") })
	add("look around", func(w rw, r req) string {
		return fmt.Sprint(abilities(w), w.Header(), r.Method, r.URL, r.Proto, r.ContentLength, r.Header, r.Body == http.NoBody,
			r.Context().Value(http.ServerContextKey) != nil)
	})
	add("hijack", func(w rw, _ req) string {
		conn, _, err := rc(w).Hijack()
		if err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 202 Raw\r\nConnection: close\r\nContent-Length: 3\r\n\r\nraw")
			_ = conn.Close()
			return "stop" // net/http itself crashes on much of what could follow
		}
		return err.Error()
	})
	add("panic", func(rw, req) string { panic(errBoom) })
	add("abort", func(rw, req) string { panic(http.ErrAbortHandler) })
	return all
}

// sight is all that the client, the handler and the server's log can tell.
type sight struct {
	Interim         []string
	Status          int
	Header, Trailer http.Header
	Framing, Body   string
	Broken          bool
	Handler         []string
	Panic           string
	Log             []string
}

// bench serves one script after another, bare or wrapped.
type bench struct {
	*httptest.Server
	http2    bool
	records  testkit.Records
	wrap     map[string]func(http.Handler) http.Handler
	current  atomic.Pointer[http.HandlerFunc]
	errorLog testkit.Buffer
}

func newBench(t *testing.T, http2 bool) *bench {
	testkit.CaptureLog(t) // the client complains of bytes that follow an answer
	records, observe := testkit.NewRecords()
	b := &bench{http2: http2, records: records, wrap: map[string]func(http.Handler) http.Handler{
		"bare":    func(h http.Handler) http.Handler { return h },
		"wrapped": httpline.Middleware(testkit.App(t, observe), timed),
		"with commands": httpline.Middleware(testkit.App(t, observe,
			lifecycle.On(user, "look", func(ctx context.Context) error { httpline.Request(ctx).Header.Set("Mine", "1"); return nil }),
			lifecycle.On(generate, "before", testkit.Nothing), lifecycle.On(clearing, "audit", testkit.Nothing)), timed),
	}}
	b.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*b.current.Load())(w, r) }))
	b.Config.ErrorLog = log.New(&b.errorLog, "", 0)
	b.Config.Protocols = new(http.Protocols)
	b.Config.Protocols.SetHTTP1(!http2)
	b.Config.Protocols.SetUnencryptedHTTP2(http2)
	b.Start()
	t.Cleanup(b.Close)
	return b
}

// The server names the caller of a superfluous call, which is the wrapper.
var logCaller = regexp.MustCompile(` from \S+ \(\S+\)$`)

func (b *bench) play(t require.TestingT, how, method, body string, script []act) (s sight, timings int) {
	done, logStart := make(chan struct{}), len(b.errorLog.String())
	var saw []string
	var panicked string
	h := b.wrap[how](http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for _, a := range script {
			if saw = append(saw, a.do(w, r)); saw[len(saw)-1] == "stop" {
				return
			}
		}
	}))
	serve := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(done)
		defer func() {
			if v := recover(); v != nil {
				panicked = fmt.Sprint(v)
				panic(http.ErrAbortHandler)
			}
		}()
		h.ServeHTTP(w, r)
	})
	b.current.Store(&serve)

	ctx := httptrace.WithClientTrace(context.Background(), &httptrace.ClientTrace{
		Got1xxResponse: func(code int, h textproto.MIMEHeader) error {
			s.Interim = append(s.Interim, fmt.Sprint(code, h))
			return nil
		},
	})
	req, err := http.NewRequestWithContext(ctx, method, b.URL+"/path?q=1", strings.NewReader(body))
	require.NoError(t, err)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	transport := &http.Transport{Protocols: b.Config.Protocols}
	defer transport.CloseIdleConnections()
	// The connection stays open until the handler is done, or its writes would race with the close.
	var conn net.Conn
	transport.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, addr)
		return lingeringConn{conn}, err
	}
	resp, tripErr := transport.RoundTrip(req)
	if s.Broken = tripErr != nil; !s.Broken {
		data, err := io.ReadAll(resp.Body)
		defer func() { _ = resp.Body.Close() }()
		ours := func(v string) bool { return strings.Contains(v, "total;dur=") }
		for _, v := range resp.Header["Server-Timing"] {
			if ours(v) {
				timings++
			}
		}
		if resp.Header["Server-Timing"] = slices.DeleteFunc(resp.Header["Server-Timing"], ours); len(resp.Header["Server-Timing"]) == 0 {
			delete(resp.Header, "Server-Timing")
		}
		resp.Header.Del("Date")
		s.Status, s.Header, s.Trailer, s.Body, s.Broken = resp.StatusCode, resp.Header, resp.Trailer, string(data), err != nil
		s.Framing = fmt.Sprint(resp.ContentLength, resp.TransferEncoding, resp.Close)
	}
	<-done
	_ = conn.Close()
	s.Handler, s.Panic = saw, panicked
	if b.http2 && method == http.MethodHead {
		s.Handler = nil // the stream ends with the header, in a race with every later call
	}
	for line := range strings.Lines(b.errorLog.String()[logStart:]) {
		// What the server logs after the handler has returned may come at any time.
		if strings.HasPrefix(line, "http: superfluous") || strings.HasPrefix(line, "http: response.") {
			s.Log = append(s.Log, logCaller.ReplaceAllString(strings.TrimSpace(line), ""))
		}
	}
	return s, timings
}

type lingeringConn struct{ net.Conn }

func (lingeringConn) Close() error { return nil }

// TestWrappedEqualsUnwrapped serves random handlers bare and wrapped.
func TestWrappedEqualsUnwrapped(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, bytes.Repeat([]byte("file "), 2000), 0o600))
	for name, http2 := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t, http2)
			rapid.Check(t, func(t *rapid.T) {
				method := rapid.SampledFrom([]string{"GET", "HEAD", "POST"}).Draw(t, "method")
				body := map[string]string{"POST": "a=hello&b=world"}[method]
				script := rapid.SliceOfN(rapid.SampledFrom(acts(file)), 0, 7).Draw(t, "script")
				b.compare(t, method, body, script)
			})
		})
	}
}

func (b *bench) compare(t require.TestingT, method, body string, script []act) {
	for _, how := range []string{"wrapped", "with commands"} {
		var bare []sight
		var wrapped sight
		var timings int
		var rec *lifecycle.Record
		// net/http itself races in a few scripts, as when HTTP/2 resets a stream whose
		// frames are still queued. A difference that is ours comes back every time.
		for range 20 {
			again, _ := b.play(t, "bare", method, body, script)
			bare = append(bare, again)
			wrapped, timings = b.play(t, how, method, body, script)
			if rec = <-b.records; slices.ContainsFunc(bare, func(s sight) bool { return assert.ObjectsAreEqual(s, wrapped) }) {
				bare[0] = wrapped
				break
			}
		}
		require.Equal(t, bare[0], wrapped, how)
		if wrapped.Status != 0 && wrapped.Status != http.StatusAccepted {
			require.Equal(t, 1, timings, "our Server-Timing arrives once")
			require.Equal(t, wrapped.Status, rec.HTTP.Status)
		}
	}
}

// The rows that users of other middleware have met, whatever the seed draws.
func TestWrappedEqualsUnwrappedInKnownCases(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, bytes.Repeat([]byte("file "), 2000), 0o600))
	all := acts(file)
	for _, b := range []*bench{newBench(t, false), newBench(t, true)} {
		for _, names := range []string{
			"", "status 103|status 404", "flush|write 5|flush", "status 201|status 500", "write string 5", "copy 600", "copy file 5000",
			"header Trailer: X-Sum|write 5|flush|header X-Sum: 9", "status 204|write 5", "status 304|write 5", "write 5|flush|abort",
			"header Trailer: Server-Timing|write 5|flush|header Server-Timing: db;dur=5", "header Trailer: Server-Timing",
			"header Trailer: Server-Timing|copy 600", "header Trailer: Server-Timing|copy file 600",
			"copy from a failing reader|status 500", "copy file 0|status 404", "header Content-Length: 5|copy file 600|status 201",
			"look around|hijack",
		} {
			var script []act
			for name := range strings.SplitSeq(names, "|") {
				if name != "" {
					script = append(script, all[slices.IndexFunc(all, func(a act) bool { return a.name == name })])
				}
			}
			for _, method := range []string{"GET", "HEAD"} {
				t.Run(fmt.Sprint("http2=", b.http2, " ", method, " ", names), func(t *testing.T) { b.compare(t, method, "", script) })
			}
		}
	}
}
