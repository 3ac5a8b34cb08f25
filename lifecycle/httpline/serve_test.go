package httpline_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// served is a call of Serve on a loopback port.
type served struct {
	url    string
	addr   net.Addr
	stop   context.CancelFunc
	result chan error
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func serve(t *testing.T, app *lifecycle.Runner, srv *http.Server, opts ...httpline.ServeOption) *served {
	return serveOn(t, listen(t), app, srv, opts...)
}

func serveOn(t *testing.T, l net.Listener, app *lifecycle.Runner, srv *http.Server, opts ...httpline.ServeOption) *served {
	ctx, stop := context.WithCancel(t.Context())
	s := &served{url: "http://" + l.Addr().String(), addr: l.Addr(), stop: stop, result: make(chan error, 1)}
	go func() { s.result <- httpline.Serve(ctx, app, srv, append(opts, httpline.Listener(l))...) }()
	t.Cleanup(http.DefaultClient.CloseIdleConnections)
	return s
}

// journal notes the order of events.
type journal struct{ testkit.Buffer }

func (j *journal) note(event string) { _, _ = io.WriteString(j, event+";") }
func (j *journal) on(stage lifecycle.Stage, event string) lifecycle.Option {
	return lifecycle.On(stage, event, func(ctx context.Context) error { j.note(event); return ctx.Err() })
}

func TestServeFromStartToClose(t *testing.T) {
	var j journal
	entered, release := make(chan struct{}), make(chan struct{})
	app := testkit.App(t, j.on(lifecycle.StageInit, "init"), j.on(lifecycle.StageListen, "listen"), j.on(lifecycle.StageClose, "close"),
		lifecycle.On(clearing, "audit", func(ctx context.Context) error { defer j.note("clear"); return testkit.Take(30 * ms)(ctx) }))
	mux := http.NewServeMux()
	mux.Handle("/readyz", httpline.Readiness(app))
	mux.Handle("/healthz", httpline.Liveness())
	mux.Handle("/", httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush() // a response with an end is no event stream
		close(entered)
		<-release
		_, _ = fmt.Fprint(w, r.Context().Err())
	})))
	assert.Equal(t, 503, record(mux, "/readyz").Code)

	srv := &http.Server{Handler: mux}
	srv.RegisterOnShutdown(func() { close(release) })
	s := serve(t, app, srv)
	assert.Equal(t, 200, testkit.Get(t, s.url+"/readyz").Status)
	idle, err := net.Dial("tcp", s.addr.String())
	require.NoError(t, err)
	defer func() { _ = idle.Close() }()
	go func() { <-entered; s.stop() }()
	assert.Equal(t, "<nil>", testkit.Get(t, s.url).Body)

	require.NoError(t, <-s.result)
	assert.Equal(t, "init;listen;clear;close;", j.String())
	assert.Equal(t, 503, record(mux, "/readyz").Code)
	assert.Equal(t, 200, record(mux, "/healthz").Code)
}

func TestServeAfterAFailedStart(t *testing.T) {
	t.Run("init fails", func(t *testing.T) {
		var j journal
		s := serve(t, testkit.App(t, j.on(lifecycle.StageListen, "listen"),
			lifecycle.Module("a", lifecycle.On(lifecycle.StageInit, "open", testkit.Nothing), j.on(lifecycle.StageClose, "close a")),
			lifecycle.Module("b", lifecycle.On(lifecycle.StageInit, "open", testkit.Hang, lifecycle.Timeout(10*ms)), j.on(lifecycle.StageClose, "close b")),
		), &http.Server{})
		require.ErrorContains(t, <-s.result, `module "b"`)
		assert.Equal(t, "close a;", j.String())
		l, err := net.Listen("tcp", s.addr.String())
		require.NoError(t, err, "the port is free")
		_ = l.Close()
	})
	t.Run("init ignores the signal", func(t *testing.T) {
		var j journal
		entered, release := make(chan struct{}), make(chan struct{})
		defer close(release)
		s := serve(t, testkit.App(t,
			lifecycle.Module("a", lifecycle.On(lifecycle.StageInit, "open", testkit.Nothing), j.on(lifecycle.StageClose, "close a")),
			lifecycle.Module("b", j.on(lifecycle.StageClose, "close b"),
				lifecycle.On(lifecycle.StageListen, "deaf", func(context.Context) error { close(entered); <-release; return nil })),
		), &http.Server{}, httpline.ShutdownTimeout(50*ms))
		<-entered
		s.stop()
		require.ErrorContains(t, <-s.result, `gave up waiting for command "b/deaf"`)
		testkit.Eventually(t, "close", func() bool { return j.String() == "close a;" })
	})
	t.Run("the port is taken", func(t *testing.T) {
		var j journal
		addr := listen(t).Addr().String()
		require.ErrorContains(t, httpline.Serve(t.Context(), testkit.App(t, j.on(lifecycle.StageClose, "close")), &http.Server{Addr: addr}), addr)
		assert.Equal(t, "close;", j.String())
	})
	t.Run("no certificate", func(t *testing.T) {
		require.ErrorContains(t, <-serve(t, testkit.App(t), &http.Server{}, httpline.TLS("no.crt", "no.key")).result, "no.crt")
	})
}

func TestServeTLS(t *testing.T) {
	donor := httptest.NewUnstartedServer(nil)
	donor.EnableHTTP2 = true
	donor.StartTLS()
	defer donor.Close()
	cert := donor.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "both.pem")
	require.NoError(t, os.WriteFile(file, slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})), 0o600))

	for config, opt := range map[*tls.Config]httpline.ServeOption{{Certificates: donor.TLS.Certificates}: nil, nil: httpline.TLS(file, file)} {
		app := testkit.App(t)
		s := serve(t, app, &http.Server{TLSConfig: config, Handler: httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.NotNil(t, w.(interface{ CloseNotify() <-chan bool }).CloseNotify())
			assert.ErrorContains(t, w.(http.Pusher).Push("relative", nil), "absolute", "the server's own answer")
			say(r.Proto)(w, r)
		}))}, opt)
		assert.Equal(t, "HTTP/2.0", testkit.Do(t, donor.Client(), http.MethodGet, "https://"+s.addr.String(), nil).Body)
		s.stop()
		require.NoError(t, <-s.result)
	}
}

func TestStreamsEndBeforeTheCloseLine(t *testing.T) {
	for _, heed := range []bool{true, false} {
		t.Run(fmt.Sprint("heed=", heed), func(t *testing.T) {
			var j journal
			app := testkit.App(t, j.on(lifecycle.StageClose, "close"))
			timeout := map[bool]time.Duration{true: time.Hour, false: time.Second}[heed]
			s := serve(t, app, &http.Server{Handler: httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				defer j.note("ended")
				rc := http.NewResponseController(w)
				write := func() error { _, _ = io.WriteString(w, "event\n"); return rc.Flush() }
				if r.URL.Path == "/socket" {
					conn, _, _ := rc.Hijack()
					defer func() { _ = conn.Close() }()
					write = func() error { _, err := io.WriteString(conn, "frame\n"); return err }
				} else {
					w.Header().Set("Content-Type", "text/event-stream")
				}
				_ = write()
				<-r.Context().Done()
				assert.Equal(t, httpline.ErrShutdown, context.Cause(r.Context()))
				for !heed && write() == nil {
					time.Sleep(ms)
				}
			}))}, httpline.ShutdownTimeout(timeout))

			var readers sync.WaitGroup
			for _, path := range []string{"/events", "/socket"} {
				conn, err := net.Dial("tcp", s.addr.String())
				require.NoError(t, err)
				_, _ = io.WriteString(conn, "GET "+path+" HTTP/1.1\r\nHost: x\r\n\r\n")
				_, err = conn.Read(make([]byte, 1))
				require.NoError(t, err)
				readers.Go(func() { _, _ = io.Copy(io.Discard, conn); _ = conn.Close() })
			}
			s.stop()
			if err := <-s.result; heed {
				require.NoError(t, err)
			} else {
				require.ErrorContains(t, err, "cut off 2 requests and 1 hijacked connections")
			}
			readers.Wait()
			assert.Equal(t, "ended;ended;close;", j.String())
		})
	}
}

func TestAHijackedConnectionThatOutlivesItsHandlerIsClosed(t *testing.T) {
	kept := make(chan net.Conn, 1)
	s := serve(t, testkit.App(t), &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		kept <- conn
	})}, httpline.ShutdownTimeout(100*ms))
	go func() { kept <- <-kept; s.stop() }()
	assert.Empty(t, raw(t, s.addr, "GET / HTTP/1.1\r\nHost: x\r\n\r\n"))
	require.ErrorContains(t, <-s.result, "1 hijacked")
	assert.ErrorIs(t, (<-kept).Close(), net.ErrClosed)
}

func TestStuckWorkCannotHoldUpTheExit(t *testing.T) {
	release := make(chan struct{})
	defer close(release)
	stuck := func(context.Context) error { <-release; return nil }
	app := testkit.App(t, lifecycle.On(clearing, "audit", stuck),
		lifecycle.Module("db", lifecycle.On(lifecycle.StageClose, "flush", stuck)), lifecycle.On(lifecycle.StageClose, "quick", testkit.Nothing))
	s := serve(t, app, &http.Server{Handler: httpline.Wrap(app, say("page"))}, httpline.ShutdownTimeout(200*ms))
	testkit.Get(t, s.url)
	s.stop()
	err := <-s.result
	require.ErrorContains(t, err, "the clear work of 1 requests")
	require.ErrorContains(t, err, `gave up waiting for command "db/flush":`)
	assert.ErrorIs(t, err, context.DeadlineExceeded)
}
