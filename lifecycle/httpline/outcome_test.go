package httpline_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// summary is what alerts are built on.
func summary(rec *lifecycle.Record) string {
	return fmt.Sprint(rec.Outcome, " ", rec.HTTP.Status, map[bool]string{true: " fault"}[rec.ServerFault])
}

// eachProtocol runs fn against a wrapped h over HTTP/1.1 and over HTTP/2.
func eachProtocol(t *testing.T, h http.Handler, configure func(*http.Server), fn func(*testing.T, *site), opts ...lifecycle.Option) {
	t.Helper()
	for name, http2 := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		t.Run(name, func(t *testing.T) {
			records, observe := testkit.NewRecords()
			s := &site{Records: records, Server: httptest.NewUnstartedServer(httpline.Wrap(testkit.App(t, append(opts, observe)...), h))}
			s.Config.ErrorLog = log.New(&s.errorLog, "", 0)
			s.Config.Protocols = new(http.Protocols)
			s.Config.Protocols.SetHTTP1(!http2)
			s.Config.Protocols.SetUnencryptedHTTP2(http2)
			if configure != nil {
				configure(s.Config)
			}
			s.Start()
			defer s.Close()
			s.Client().Transport.(*http.Transport).Protocols = s.Config.Protocols
			fn(t, s)
		})
	}
}

func TestAnAnswerThatTheServerBrokeIsAFailure(t *testing.T) {
	logged := testkit.CaptureLog(t)
	promise := func(length, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Length", length)
			say(body)(w, r)
		}
	}
	backend, _ := url.Parse(testkit.Serve(t, promise("100", "four")))
	proxy := httputil.NewSingleHostReverseProxy(backend)
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	for name, c := range map[string]struct {
		h    http.Handler
		want string
	}{
		"a proxy's backend closes": {proxy, "error 200 fault"},
		"too short":                {promise("100", "four"), "error 200 fault"},
		"too long":                 {promise("2", "four"), "error 200 fault"},
		"no body":                  {http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "9") }), "error 200 fault"},
		"aborted":                  {http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }), "error 500 fault"},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, c.h, nil, func(t *testing.T, s *site) {
				_, err := s.try(t.Context(), "/")
				require.Error(t, err)
				assert.Equal(t, c.want, summary(s.Next(t)))
				assert.Empty(t, s.errorLog.String())
			})
		})
	}
	eachProtocol(t, promise("100", ""), nil, func(t *testing.T, s *site) {
		testkit.Do(t, s.Client(), http.MethodHead, s.URL, nil)
		assert.Equal(t, "ok 200", summary(s.Next(t)), "HEAD has no body")
	})
	assert.Empty(t, logged.Lines(), "as net/http has it")
}

func TestAnAnswerThatMissedTheWriteTimeoutIsATimeout(t *testing.T) {
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/extended" {
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Minute))
		}
		_ = testkit.Take(400 * ms)(r.Context())
		_, _ = w.Write(make([]byte, map[string]int{"/large": 1 << 20}[r.URL.Path]+1))
	})
	eachProtocol(t, h, func(srv *http.Server) { srv.WriteTimeout = 200 * ms }, func(t *testing.T, s *site) {
		for path, want := range map[string]string{"/small": "timeout 200 fault", "/large": "timeout 200 fault", "/extended": "ok 200"} {
			s.Client().CloseIdleConnections() // or the client would try again
			_, err := s.try(t.Context(), path)
			assert.Equal(t, want == "ok 200", err == nil, path)
			assert.Equal(t, want, summary(s.Next(t)), path)
		}
	})
}

func TestTheAnswerOfTimeoutHandlerIsTheOneRecorded(t *testing.T) {
	for name, h := range map[string]http.HandlerFunc{
		"writes late":  func(w http.ResponseWriter, r *http.Request) { <-r.Context().Done(); say("late")(w, r) },
		"writes early": func(w http.ResponseWriter, r *http.Request) { say("early")(w, r); <-r.Context().Done() },
		"gives up":     func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	} {
		s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler { return http.TimeoutHandler(httpline.Wrap(app, h), 20*ms, "") })
		assert.Equal(t, 503, testkit.Get(t, s.URL).Status, name)
		assert.Equal(t, "timeout 503 fault", summary(s.Next(t)), name)
	}
}

func TestARequestThatTheServerCancelsIsNoClientThatLeft(t *testing.T) {
	testkit.CaptureLog(t)
	cancelled := func(srv *http.Server) {
		srv.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			return ctx
		}
	}
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/refuses":
			http.Error(w, "stopping", http.StatusServiceUnavailable)
		case "/answers":
			say("page")(w, r)
		}
	})
	eachProtocol(t, h, cancelled, func(t *testing.T, s *site) {
		for path, want := range map[string]string{
			"/refuses": "ok 503 fault", "/answers": "ok 200", "/silent": "error 200 fault", "/command": "canceled 503 fault",
		} {
			resp, err := s.try(t.Context(), path)
			require.NoError(t, err)
			rec := s.Next(t)
			assert.Equal(t, want, summary(rec), path)
			assert.Equal(t, resp.Status, rec.HTTP.Status, path)
		}
	}, lifecycle.Action("/command", "load", testkit.Hang))
}

func TestAClientThatLeavesMidwayIsNoFault(t *testing.T) {
	endless := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for chunk := make([]byte, 64<<10); ; {
			if r.URL.Path == "/events" {
				w.(http.Flusher).Flush()
			}
			if _, err := w.Write(chunk); err != nil {
				return
			}
		}
	})
	backend, _ := url.Parse(testkit.Serve(t, endless))
	proxy := httputil.NewSingleHostReverseProxy(backend)
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	mux := muxOf("/", endless)
	mux.Handle("/proxied", proxy)
	eachProtocol(t, mux, nil, func(t *testing.T, s *site) {
		for path, want := range map[string]string{"/download": "canceled 200", "/proxied": "canceled 200", "/events": "ok 200"} {
			resp, err := s.Client().Get(s.URL + path)
			require.NoError(t, err)
			_, _ = bufio.NewReader(resp.Body).ReadByte()
			_ = resp.Body.Close()
			assert.Equal(t, want, summary(s.Next(t)), path)
		}
	})
}

// The server does not watch a connection that has a further request waiting, and
// does not notice a failure of ReadFrom.
func TestAClientThatPipelinesAndLeavesADownloadIsNoFault(t *testing.T) {
	s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(1<<40))
		_, _ = io.Copy(w, zeros{})
	}))
	conn, err := net.Dial("tcp", s.Listener.Addr().String())
	require.NoError(t, err)
	const request = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"
	for range 2 {
		_, _ = io.WriteString(conn, request)
		_, err = io.CopyN(io.Discard, conn, 8<<20)
		require.NoError(t, err)
	}
	_ = conn.Close()
	assert.Equal(t, "canceled 200", summary(s.Next(t)))
}

func TestASubRequestHasNoWriteDeadline(t *testing.T) {
	records, observe := testkit.NewRecords()
	inner := httpline.Wrap(testkit.App(t, observe), say("part"))
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, http.NewResponseController(w).SetWriteDeadline(time.Now()))
		inner.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(context.WithoutCancel(r.Context()), http.MethodGet, "/part", nil))
	})
	s := newSite(t, h)
	_, err := s.try(t.Context(), "/")
	require.Error(t, err)
	assert.Equal(t, "ok 200", summary(records.Next(t)))
	assert.Equal(t, "timeout 200 fault", summary(s.Next(t)))
}

func TestAGRPCStatusIsRead(t *testing.T) {
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set("Trailer", "Grpc-Status")
		w.(http.Flusher).Flush()
		w.Header().Set(r.URL.Query().Get("as")+"Grpc-Status", r.URL.Path[1:])
	})
	eachProtocol(t, h, nil, func(t *testing.T, s *site) {
		for target, want := range map[string]string{
			"0": "ok 200", "5": "ok 200", "13": "error 200 fault", "14?as=Trailer:": "error 200 fault", "4": "timeout 200 fault",
		} {
			testkit.Do(t, s.Client(), http.MethodPost, s.URL+"/"+target, strings.NewReader("call"))
			assert.Equal(t, want, summary(s.Next(t)), target)
		}
	})
}

func TestAFailureThatIsAnswered404IsNoServerFault(t *testing.T) {
	s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler {
		return httpline.Wrap(app, say("page"), httpline.OnError(func(w http.ResponseWriter, r *http.Request, _ error) { http.NotFound(w, r) }))
	}, lifecycle.On(page, "load", testkit.Fail(errors.New("no rows"))))
	testkit.Get(t, s.URL)
	assert.Equal(t, "error 404", summary(s.Next(t)))
}

func TestAPanicWithNilGoesOn(t *testing.T) {
	t.Setenv("GODEBUG", "panicnil=1")
	records, observe := testkit.NewRecords()
	h := httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(nil) }))
	returned := false
	func() {
		defer func() { assert.Nil(t, recover()) }()
		record(h, "/")
		returned = true
	}()
	assert.False(t, returned)
	assert.Equal(t, "panic 500 fault", summary(records.Next(t)))
}

// Only the server's own writers may lose our entries from their map. If a release of
// Go fails this, see isServerWriter.
func TestACacheInsideNeverSeesServerTiming(t *testing.T) {
	b := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		say("page")(w, r)
		assert.Empty(t, w.Header()["Server-Timing"], "the server's writer was not recognised by its methods; update connWriter")
	})
	eachProtocol(t, nil, func(srv *http.Server) { srv.Handler = httpline.Wrap(testkit.App(t), b, timed) }, func(t *testing.T, s *site) {
		resp, err := s.try(t.Context(), "/")
		require.NoError(t, err)
		assert.Len(t, resp.Header["Server-Timing"], 1)
	})
}
