package httpline_test

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

type (
	plainWriter struct{ http.ResponseWriter }
	flusher     struct{ used *string }
	hijacker    struct{ used *string }
	readerFrom  struct{ used *string }
	unwrapping  struct{ http.ResponseWriter }
)

func (f flusher) Flush() { *f.used += "F" }
func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	*h.used += "H"
	return nil, nil, nil
}

func (r readerFrom) ReadFrom(src io.Reader) (int64, error) {
	*r.used += "R"
	return io.Copy(io.Discard, src)
}
func (u unwrapping) Unwrap() http.ResponseWriter { return u.ResponseWriter }

func abilities(w http.ResponseWriter) (has string) {
	_, f := w.(http.Flusher)
	_, h := w.(http.Hijacker)
	_, r := w.(io.ReaderFrom)
	_, p := w.(http.Pusher)
	_, c := w.(interface{ CloseNotify() <-chan bool })
	for i, ok := range []bool{f, h, r, p, c} {
		if ok {
			has += "FHRPC"[i : i+1]
		}
	}
	return has
}

func TestTheWriterHasTheAbilitiesOfTheRealOne(t *testing.T) {
	var used string
	w, f, h, r := plainWriter{httptest.NewRecorder()}, flusher{&used}, hijacker{&used}, readerFrom{&used}
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe)
	for want, real := range map[string]http.ResponseWriter{
		"": w,
		"F": struct {
			plainWriter
			flusher
		}{w, f},
		"H": struct {
			plainWriter
			hijacker
		}{w, h},
		"R": struct {
			plainWriter
			readerFrom
		}{w, r},
		"FH": struct {
			plainWriter
			flusher
			hijacker
		}{w, f, h},
		"FR": struct {
			plainWriter
			flusher
			readerFrom
		}{w, f, r},
		"HR": struct {
			plainWriter
			hijacker
			readerFrom
		}{w, h, r},
		"FHR": struct {
			plainWriter
			flusher
			hijacker
			readerFrom
		}{w, f, h, r},
	} {
		used = ""
		httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			assert.Equal(t, want, abilities(w))
			rc := http.NewResponseController(w)
			assert.Equal(t, !strings.Contains(want, "F"), errors.Is(rc.Flush(), http.ErrNotSupported))
			_, _, err := rc.Hijack()
			assert.Equal(t, !strings.Contains(want, "H"), errors.Is(err, http.ErrNotSupported))
			_, _ = io.CopyN(w, strings.NewReader("x"), 1)
		})).ServeHTTP(real, httptest.NewRequest(http.MethodGet, "/", nil))
		assert.Equal(t, want, used)
		assert.Equal(t, strings.ContainsAny(want, "FH"), records.Next(t).HTTP.Streamed, want)
	}
}

func TestAHijackIsRecordedAs101(t *testing.T) {
	upgrade := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if assert.NoError(t, err) {
			_, _ = io.WriteString(conn, "raw")
			_ = conn.Close()
		}
		if r.URL.Path == "/panic" {
			panic(errBoom)
		}
	})
	s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler {
		h := httpline.Wrap(app, upgrade, timed)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/beneath" {
				w = unwrapping{w}
			}
			h.ServeHTTP(w, r)
		})
	})
	for _, path := range []string{"/", "/beneath", "/panic"} {
		assert.Equal(t, "raw", raw(t, s.Listener.Addr(), "GET "+path+" HTTP/1.1\r\nHost: x\r\n\r\n"))
		assert.Equal(t, 101, s.Next(t).HTTP.Status, path)
	}
	assert.NotContains(t, s.errorLog.String(), "hijacked")
}

func TestAHandlerCanExtendItsWriteDeadline(t *testing.T) {
	srv := httptest.NewUnstartedServer(httpline.Wrap(testkit.App(t), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Minute)))
		_ = testkit.Take(150 * ms)(r.Context())
		_, _ = io.WriteString(w, "late")
	})))
	srv.Config.WriteTimeout = 50 * ms
	srv.Start()
	defer srv.Close()
	assert.Equal(t, "late", testkit.Get(t, srv.URL).Body)
}

// fileSpy sees what the server would hand to sendfile.
type fileSpy struct {
	http.ResponseWriter
	gotFile *atomic.Bool
}

func (s fileSpy) ReadFrom(src io.Reader) (int64, error) {
	if limited, ok := src.(*io.LimitedReader); ok {
		_, isFile := limited.R.(*os.File)
		s.gotFile.Store(isFile)
	}
	return s.ResponseWriter.(io.ReaderFrom).ReadFrom(src)
}

func TestServeFileKeepsSendfile(t *testing.T) {
	name := filepath.Join(t.TempDir(), "big")
	require.NoError(t, os.WriteFile(name, make([]byte, 100_000), 0o600))
	var gotFile atomic.Bool
	s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler {
		h := httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, name) }), timed)
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(fileSpy{w, &gotFile}, r) })
	})
	resp := testkit.Get(t, s.URL)
	assert.Len(t, resp.Body, 100_000)
	assert.Len(t, resp.Header["Server-Timing"], 1)
	assert.True(t, gotFile.Load())
	assert.True(t, s.Next(t).HTTP.Streamed)
}

// slowClient takes a second over each write.
type slowClient struct{ http.ResponseWriter }

func (slowClient) Flush() {}

func (c slowClient) Write(p []byte) (int, error) {
	time.Sleep(time.Second)
	return len(p), nil
}

func TestAStreamCountsUpToItsFirstByte(t *testing.T) {
	for name, c := range map[string]struct {
		write http.HandlerFunc
		want  time.Duration
	}{
		"an ordinary page": {say("page"), 1020 * ms},
		"flushed":          {func(w http.ResponseWriter, r *http.Request) { w.(http.Flusher).Flush(); say("event")(w, r) }, 20 * ms},
		"a download":       {func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 1<<20)) }, 20 * ms},
		"ServeContent": {func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader("x"))
		}, 20 * ms},
	} {
		synctest.Test(t, func(t *testing.T) {
			records, observe := testkit.NewRecords()
			httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(20 * ms)
				c.write(w, r)
			})).ServeHTTP(slowClient{httptest.NewRecorder()}, httptest.NewRequest(http.MethodGet, "/", nil))
			rec := records.Next(t)
			stage := rec.Stages[0]
			for _, got := range []time.Duration{rec.Duration, stage.Duration, stage.Commands[0].Duration, stage.Blocking} {
				assert.Equal(t, c.want, got, name)
			}
			assert.Equal(t, 20*ms, rec.HTTP.FirstByte, name)
			assert.Equal(t, 1020*ms, rec.End, name)
			assert.Equal(t, c.want > time.Second, rec.OverBudget(), name)
		})
	}
}
