package httpline_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestAStopDuringInit(t *testing.T) {
	for name, c := range map[string]struct {
		end   func(context.Context) error
		close error
		want  string
	}{
		"a command returns its context's error": {end: func(ctx context.Context) error { return ctx.Err() }},
		"a driver has words of its own":         {end: testkit.Fail(errors.New("dial: operation was canceled"))},
		"a command succeeds all the same":       {end: testkit.Nothing},
		"a command panics":                      {end: func(context.Context) error { panic("broken") }, want: "broken"},
		"the close line fails":                  {end: testkit.Hang, close: errors.New("disk full"), want: "disk full"},
	} {
		t.Run(name, func(t *testing.T) {
			var j journal
			entered := make(chan struct{})
			s := serve(t, testkit.App(t,
				lifecycle.On(lifecycle.StageInit, "connect", func(ctx context.Context) error { close(entered); <-ctx.Done(); return c.end(ctx) }),
				j.on(lifecycle.StageListen, "listen"),
				lifecycle.Module("log", j.on(lifecycle.StageClose, "close"), lifecycle.On(lifecycle.StageClose, "flush", testkit.Fail(c.close))),
			), &http.Server{})
			<-entered
			self, err := os.FindProcess(os.Getpid())
			require.NoError(t, err)
			require.NoError(t, self.Signal(syscall.SIGTERM))

			if err := <-s.result; c.want == "" {
				require.NoError(t, err)
			} else {
				require.ErrorContains(t, err, c.want)
			}
			assert.Equal(t, "close;", j.String())
		})
	}
}

func TestAStopHidesNoEarlierFailureOfInit(t *testing.T) {
	failed, release := make(chan struct{}), make(chan struct{})
	s := serve(t, testkit.App(t,
		lifecycle.On(lifecycle.StageInit, "connect", testkit.Fail(errors.New("wrong password"))),
		lifecycle.On(lifecycle.StageInit, "warm", func(ctx context.Context) error { <-ctx.Done(); close(failed); <-release; return nil }),
	), &http.Server{})
	<-failed
	s.stop()
	close(release)
	require.ErrorContains(t, <-s.result, "wrong password")
}

func TestARequestThatIsCutOffLearnsWhy(t *testing.T) {
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	for name, protocols := range map[string]*http.Protocols{"HTTP/1": nil, "HTTP/2": &h2c} {
		for _, path := range []string{"/handler", "/command", "/unwrapped"} {
			t.Run(name+path, func(t *testing.T) {
				entered, cause := make(chan struct{}), make(chan error, 1)
				hang := func(ctx context.Context) error {
					close(entered)
					<-ctx.Done()
					cause <- context.Cause(ctx)
					return ctx.Err()
				}
				handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _ = hang(r.Context()); panic(http.ErrAbortHandler) })
				app := testkit.App(t, lifecycle.Action("/command", "load", hang))
				mux := http.NewServeMux()
				mux.Handle("/", httpline.Wrap(app, handler))
				mux.Handle("/unwrapped", handler)
				s := serve(t, app, &http.Server{Handler: mux, Protocols: protocols}, httpline.ShutdownTimeout(200*time.Millisecond))
				go func() { <-entered; s.stop() }()

				client := &http.Client{Transport: &http.Transport{Protocols: protocols}}
				defer client.CloseIdleConnections()
				if resp, err := client.Get(s.url + path); err == nil {
					_ = resp.Body.Close()
					assert.NotEqual(t, http.StatusOK, resp.StatusCode)
				}
				assert.ErrorIs(t, <-cause, httpline.ErrShutdown)
				require.ErrorContains(t, <-s.result, "cut off 1 requests")
			})
		}
	}
}

func TestAnEventStreamOutsideWrapIsToldToo(t *testing.T) {
	s := serve(t, testkit.App(t), &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		_, _ = io.WriteString(w, context.Cause(r.Context()).Error())
	})}, httpline.ShutdownTimeout(time.Hour))
	req, err := http.NewRequest(http.MethodGet, s.url, nil)
	require.NoError(t, err)
	req.Header.Set("Accept", "text/event-stream")
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer func() { _ = resp.Body.Close() }()

	s.stop()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Equal(t, httpline.ErrShutdown.Error(), string(body))
	require.NoError(t, <-s.result)
}

func TestTheProgramStopsItsOwnServer(t *testing.T) {
	var j journal
	var shutdowns atomic.Int32
	entered, release := make(chan struct{}), make(chan struct{})
	app := testkit.App(t, j.on(lifecycle.StageClose, "close"))
	srv := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(entered)
		<-release
		j.note("answered")
		_, _ = io.WriteString(w, "page")
	})}
	srv.RegisterOnShutdown(func() {
		if shutdowns.Add(1) == 1 {
			close(release)
		}
	})
	s := serve(t, app, srv, httpline.ShutdownDelay(time.Hour))
	stopped := make(chan error, 1)
	go func() { <-entered; stopped <- srv.Shutdown(t.Context()) }()

	assert.Equal(t, "page", testkit.Get(t, s.url).Body)
	require.NoError(t, <-s.result)
	require.NoError(t, <-stopped)
	assert.Equal(t, "answered;close;", j.String())
	assert.EqualValues(t, 1, shutdowns.Load())
}

func TestAListenerThatFailsEndsServe(t *testing.T) {
	var j journal
	l := listen(t)
	s := serveOn(t, l, testkit.App(t, j.on(lifecycle.StageClose, "close")), &http.Server{Handler: http.NotFoundHandler()})
	testkit.Get(t, s.url)
	require.NoError(t, l.Close())
	require.ErrorIs(t, <-s.result, net.ErrClosed)
	assert.Equal(t, "close;", j.String())
}

func TestPagesAreServedDuringTheShutdownDelay(t *testing.T) {
	app := testkit.App(t)
	mux := http.NewServeMux()
	mux.Handle("/readyz", httpline.Readiness(app))
	mux.Handle("/healthz", httpline.Liveness())
	srv := &http.Server{Handler: mux}
	s := serve(t, app, srv, httpline.ShutdownDelay(time.Hour))
	require.Equal(t, http.StatusOK, testkit.Get(t, s.url+"/readyz").Status)

	s.stop()
	testkit.Eventually(t, "readiness to fail", func() bool { return testkit.Get(t, s.url+"/readyz").Status == http.StatusServiceUnavailable })
	http.DefaultClient.CloseIdleConnections()
	assert.Equal(t, http.StatusOK, testkit.Get(t, s.url+"/healthz").Status)
	require.NoError(t, srv.Close())
	require.NoError(t, <-s.result)
}
