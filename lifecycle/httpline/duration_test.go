package httpline_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestWhatCountsAfterAFlush(t *testing.T) {
	flush := func(kind, head string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			if kind != "" {
				w.Header().Set("Content-Type", kind)
			}
			w.WriteHeader(http.StatusOK) // or the recorder would set a type, which the server does not
			_, _ = io.WriteString(w, head)
			w.(http.Flusher).Flush()
		}
	}
	saying := func(stream bool, h http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) { httpline.SetStreaming(r.Context(), stream); h(w, r) }
	}
	for name, c := range map[string]struct {
		begin  http.HandlerFunc
		stream bool
	}{
		"a page":               {flush("text/html; charset=utf-8", "hello"), false},
		"a page with no type":  {flush("", "<!DOCTYPE html><title>"), false},
		"an indented page":     {flush("", "\n"+strings.Repeat(" ", 40)+"<html>"), false},
		"a large JSON":         {say(strings.Repeat(" ", 2<<20)), false},
		"events":               {flush("text/event-stream", ""), true},
		"lines of JSON":        {flush("", "{}\n"), true},
		"JSON that says no":    {saying(false, flush("application/json", "[")), false},
		"a page that says yes": {saying(true, flush("text/html", "<p>")), true},
		"yes, with no flush":   {saying(true, say("[")), true},
		"no, after a flush": {func(w http.ResponseWriter, r *http.Request) {
			flush("application/json", "[")(w, r)
			httpline.SetStreaming(r.Context(), false)
		}, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			var flights func() []lifecycle.Flight
			records, observe := testkit.NewRecords()
			app := testkit.App(t, observe, lifecycle.Observe(attach(func(h *lifecycle.Hooks) { flights = h.InFlight() })))
			record(httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(20 * ms)
				c.begin(w, r)
				time.Sleep(3 * time.Second)
				excused := flights()[0].Expected
				assert.Equal(t, c.stream, excused, name)
			})), "/")
			rec := records.Next(t)
			assert.Equal(t, map[bool]time.Duration{true: 20 * ms, false: 3020 * ms}[c.stream], rec.Duration, name)
			assert.Equal(t, !c.stream, rec.OverBudget(), name)
		})
	}
	httpline.SetStreaming(t.Context(), true) // outside Wrap
}

type attach func(*lifecycle.Hooks)

func (a attach) Attach(h *lifecycle.Hooks) { a(h) }

// The client makes the server wait for 300 ms, and the record must leave that out.
func TestASlowClientBreaksNoBudget(t *testing.T) {
	const wait, size = 300 * ms, 32 << 20 // more than the sockets buffer
	began := make(chan struct{}, 1)
	begin := func(h http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) { began <- struct{}{}; h(w, r) }
	}
	page := make([]byte, size)
	backend, _ := url.Parse(testkit.Serve(t, http.HandlerFunc(echo)))
	for name, c := range map[string]struct {
		h    http.Handler
		opts []lifecycle.Option
	}{
		"upload": {h: begin(echo)},
		"upload to a command": {h: say("ok"), opts: []lifecycle.Option{lifecycle.On(user, "signature", func(ctx context.Context) error {
			began <- struct{}{}
			_, err := io.ReadAll(httpline.Request(ctx).Body)
			return err
		})}},
		"upload through a proxy": {h: begin(httputil.NewSingleHostReverseProxy(backend).ServeHTTP)},
		"download by Write":      {h: begin(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(page) })},
		"download by Copy": {h: begin(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.Copy(w, iotest.DataErrReader(io.LimitReader(zeros{}, size)))
		})},
	} {
		s := newSite(t, c.h, c.opts...)
		conn, err := net.Dial("tcp", s.Listener.Addr().String())
		require.NoError(t, err)
		upload := strings.HasPrefix(name, "upload")
		_, _ = fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n", map[bool]int{true: 2}[upload])
		<-began
		time.Sleep(2 * wait) // half of it is for a busy machine to reach the read or the write
		if upload {
			_, _ = io.WriteString(conn, "hi")
		}
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		require.NoError(t, err)
		_, _ = io.Copy(io.Discard, resp.Body)
		_, _ = resp.Body.Close(), conn.Close()
		rec := s.Next(t)
		assert.Equal(t, lifecycle.OutcomeOK, rec.Outcome, name)
		assert.Greater(t, rec.End-rec.Duration, wait, name)
		assert.Greater(t, rec.Stages[0].End-rec.Stages[0].Duration, wait, name)
	}
}

// If a release of Go fails this, see isPlainBody.
func TestASlowUploadIsLeftOutOnEachProtocol(t *testing.T) {
	const wait = 100 * ms
	began := make(chan struct{}, 1)
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { began <- struct{}{}; echo(w, r) })
	eachProtocol(t, h, nil, func(t *testing.T, s *site) {
		body, client := io.Pipe()
		go func() {
			_, _ = io.WriteString(client, "hi")
			<-began
			time.Sleep(4 * wait) // most of it is for a busy machine to reach the read
			_ = client.Close()
		}()
		testkit.Do(t, s.Client(), http.MethodPost, s.URL, body)
		rec := s.Next(t)
		assert.Greater(t, rec.End-rec.Duration, wait)
	})
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

type slowSource struct{ io.Reader }

func (s slowSource) Read(p []byte) (int, error) { time.Sleep(time.Second); return s.Reader.Read(p) }

type copyingRecorder struct{ *httptest.ResponseRecorder }

func (c copyingRecorder) ReadFrom(src io.Reader) (int64, error) {
	return io.Copy(slowClient{c.ResponseRecorder}, src)
}

func TestTheSourceOfACopyIsTheServersTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		records, observe := testkit.NewRecords()
		httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.Copy(w, slowSource{io.LimitReader(zeros{}, 64<<10)}) // three reads and two writes
		})).ServeHTTP(copyingRecorder{httptest.NewRecorder()}, httptest.NewRequest(http.MethodGet, "/", nil))
		rec := records.Next(t)
		assert.Equal(t, "3s of 5s", fmt.Sprint(rec.Duration, " of ", rec.End))
	})
}

// A read that the handler does not wait for, as in a gRPC server, hides none of its work.
func TestAReadOnAnotherGoroutineHidesNoWork(t *testing.T) {
	work := testkit.Take(3 * time.Second)
	var endUpload func()
	for name, h := range map[string]http.HandlerFunc{
		"returns": func(_ http.ResponseWriter, r *http.Request) { _ = work(r.Context()) },
		"ends the read": func(_ http.ResponseWriter, r *http.Request) {
			_ = work(r.Context())
			_ = r.Body.Close()
			synctest.Wait()
		},
		"answers before the client ends": func(w http.ResponseWriter, r *http.Request) {
			_ = work(r.Context())
			say("done")(w, r)
			endUpload()
		},
		"begins a stream": func(w http.ResponseWriter, r *http.Request) {
			say("[")(w, r)
			_ = work(r.Context())
			w.(http.Flusher).Flush()
		},
		"works in a step": func(_ http.ResponseWriter, r *http.Request) {
			_ = lifecycle.Step(r.Context(), "query", work)
			endUpload()
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			records, observe := testkit.NewRecords()
			body, client := io.Pipe()
			endUpload = func() { _ = client.Close(); synctest.Wait() }
			r := httptest.NewRequest(http.MethodPost, "/", http.MaxBytesReader(nil, body, 1)) // a type of net/http's, so that reads are timed
			httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				go func() { _, _ = io.Copy(io.Discard, r.Body) }()
				h(w, r)
			})).ServeHTTP(httptest.NewRecorder(), r)
			endUpload()
			assert.Equal(t, 3*time.Second, records.Next(t).Duration, name)
		})
	}
}

func TestTimedCountsOnlyTheMiddleware(t *testing.T) {
	around := func(before, after time.Duration) func(http.Handler) http.Handler {
		return func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(before)
				next.ServeHTTP(w, r)
				time.Sleep(after)
			})
		}
	}
	synctest.Test(t, func(t *testing.T) {
		records, observe := testkit.NewRecords()
		mux := muxOf("/users/{id}", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_ = lifecycle.Step(r.Context(), "query", testkit.Take(100*ms))
			time.Sleep(time.Second)
			say("user")(w, r)
		}))
		h := httpline.Timed("auth", around(30*ms, 5*ms))(httpline.Timed("gzip", around(0, 7*ms))(mux))
		w := record(httpline.Wrap(testkit.App(t, observe), h, timed), "/users/1")

		rec := records.Next(t)
		var steps []string
		for _, s := range rec.Steps {
			steps = append(steps, fmt.Sprint(s.Name, " ", s.Duration, " ", s.Own))
		}
		assert.Equal(t, []string{"auth 35ms 35ms", "gzip 7ms 7ms", "query 100ms 100ms"}, steps)
		assert.Equal(t, "/users/{id}", rec.Route, "it hides no route")
		assert.Contains(t, w.Header().Get("Server-Timing"), "handler.auth;dur=30.000")
		assert.Equal(t, "user", record(h, "/users/1").Body.String(), "outside Wrap")
	})
	assert.PanicsWithValue(t, "stageline: the name given to httpline.Timed is empty", func() { httpline.Timed("", around(0, 0)) })
}

// A proxy panics whenever its client leaves, which is no doing of the middleware around it.
func TestTimedIsBlamedOnlyForItsOwnPanic(t *testing.T) {
	abort := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	for want, middleware := range map[lifecycle.Outcome]func(http.Handler) http.Handler{
		lifecycle.OutcomeOK:    func(next http.Handler) http.Handler { return next },
		lifecycle.OutcomePanic: func(http.Handler) http.Handler { return abort },
	} {
		records, observe := testkit.NewRecords()
		assert.Panics(t, func() { record(httpline.Wrap(testkit.App(t, observe), httpline.Timed("auth", middleware)(abort)), "/") })
		assert.Equal(t, want, records.Next(t).Steps[0].Outcome)
	}
}
