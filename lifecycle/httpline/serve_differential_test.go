package httpline_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// unhashableConn panics as a map key. So does hidingConn, although its type is comparable.
type (
	unhashableConn struct {
		net.Conn
		_ []string
	}
	hidingConn  struct{ net.Conn }
	pointerConn struct{ net.Conn }
)

// customListener first fails in a way that a server retries, and has an error of
// its own for being closed.
type customListener struct {
	net.Listener
	wrap    func(net.Conn) net.Conn
	retried atomic.Bool
	closes  atomic.Int32
	closed  chan struct{}
}

func (l *customListener) Accept() (net.Conn, error) {
	if !l.retried.Swap(true) {
		return nil, &net.DNSError{Err: "try again", IsTemporary: true}
	}
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, errors.New("the listener has gone")
	}
	return l.wrap(conn), nil
}

func (l *customListener) Close() error {
	if l.closes.Add(1) == 1 {
		defer close(l.closed)
	}
	return l.Listener.Close()
}

type hookKey string

// serverCase is a server's set-up, with a client that can speak to it.
type serverCase struct {
	configure func(*http.Server)
	tls       *tls.Config
	speaks    *http.Protocols // the client's; nil is HTTP/1.1
}

// serverStarter serves srv on l, and returns what stops it gracefully.
type serverStarter func(t *testing.T, srv *http.Server, l net.Listener) (stop func() error)

func startPlain(_ *testing.T, srv *http.Server, l net.Listener) func() error {
	done := make(chan error, 1)
	go func() {
		if srv.TLSConfig != nil {
			done <- srv.ServeTLS(l, "", "")
		} else {
			done <- srv.Serve(l)
		}
	}()
	return func() error {
		err := srv.Shutdown(context.Background())
		if served := <-done; !errors.Is(served, http.ErrServerClosed) {
			return served
		}
		return err
	}
}

func startServe(t *testing.T, srv *http.Server, l net.Listener) func() error {
	app := testkit.App(t, lifecycle.On(lifecycle.StageResolveUserDeps, "session", testkit.Nothing))
	srv.Handler = httpline.Wrap(app, srv.Handler)
	s := serveOn(t, l, app, srv)
	return func() error { s.stop(); return <-s.result }
}

// serverView is all that the program and its client saw of a server.
type serverView struct {
	Answers           []string
	Conns             string
	Closes, Shutdowns int32
}

// visit makes a request, takes a connection over, and stops the server during a third request.
func (c serverCase) visit(t *testing.T, wrap func(net.Conn) net.Conn, start serverStarter) (view serverView) {
	var conns journal
	var open, shutdowns atomic.Int32
	entered := make(chan struct{})
	l := &customListener{Listener: listen(t), wrap: wrap, closed: make(chan struct{})}
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/last" {
			close(entered)
			<-l.closed
		}
		ctx := r.Context()
		_, _ = fmt.Fprint(w, r.Proto, r.TLS != nil, ctx.Value(hookKey("base")), ctx.Value(hookKey("conn")), ctx.Err(),
			ctx.Value(http.ServerContextKey) != nil, ctx.Value(http.LocalAddrContextKey) != nil)
	})
	mux.HandleFunc("/hijack", func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			_, _ = fmt.Fprint(w, err)
			return
		}
		_, _ = fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n%T", conn)
		_ = conn.Close()
	})
	srv := &http.Server{
		Handler: mux, TLSConfig: c.tls.Clone(), ErrorLog: log.New(io.Discard, "", 0),
		BaseContext: func(l net.Listener) context.Context {
			return context.WithValue(context.Background(), hookKey("base"), fmt.Sprintf(" %T ", l))
		},
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, hookKey("conn"), fmt.Sprintf("%T ", conn))
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				conns.note(fmt.Sprintf("%T %v", conn, state))
				open.Add(1)
			case http.StateClosed, http.StateHijacked:
				conns.note(fmt.Sprintf("%T %v", conn, state))
				open.Add(-1)
			default:
			}
		},
	}
	srv.RegisterOnShutdown(func() { shutdowns.Add(1) })
	if c.configure != nil {
		c.configure(srv)
	}
	stop := start(t, srv, l)

	transport := &http.Transport{Protocols: c.speaks}
	url, client := "http://"+l.Addr().String(), &http.Client{Transport: transport}
	if c.tls != nil {
		transport.TLSClientConfig = &tls.Config{RootCAs: c.tls.RootCAs}
		url = "https://" + l.Addr().String()
	}
	stopped := make(chan error, 1)
	go func() { <-entered; stopped <- stop() }()
	for _, path := range []string{"/", "/hijack", "/last"} {
		resp := testkit.Do(t, client, http.MethodGet, url+path, nil)
		require.Equal(t, http.StatusOK, resp.Status)
		view.Answers = append(view.Answers, resp.Body)
	}
	client.CloseIdleConnections()
	require.NoError(t, <-stopped)
	testkit.Eventually(t, "the connections to end", func() bool { return open.Load() == 0 && shutdowns.Load() > 0 })
	view.Conns, view.Closes, view.Shutdowns = conns.String(), l.closes.Load(), shutdowns.Load()
	return view
}

func TestServeEqualsAPlainServer(t *testing.T) {
	donor := httptest.NewUnstartedServer(nil)
	donor.EnableHTTP2 = true
	donor.StartTLS()
	t.Cleanup(donor.Close)
	roots := donor.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
	secure := &tls.Config{Certificates: donor.TLS.Certificates, RootCAs: roots}
	var h2, h2c http.Protocols
	h2.SetHTTP2(true)
	h2c.SetUnencryptedHTTP2(true)

	for protocol, c := range map[string]serverCase{
		"HTTP/1.1":          {},
		"HTTP/1.1 over TLS": {tls: secure},
		"HTTP/2.0 over TLS": {tls: secure, speaks: &h2},
		"HTTP/2.0":          {configure: func(srv *http.Server) { srv.Protocols = &h2c }, speaks: &h2c},
	} {
		for kind, wrap := range map[string]func(net.Conn) net.Conn{
			"TCP":        func(conn net.Conn) net.Conn { return conn },
			"pointer":    func(conn net.Conn) net.Conn { return &pointerConn{conn} },
			"unhashable": func(conn net.Conn) net.Conn { return unhashableConn{Conn: conn} },
			"hiding":     func(conn net.Conn) net.Conn { return hidingConn{unhashableConn{Conn: conn}} },
		} {
			t.Run(protocol+", "+kind, func(t *testing.T) {
				t.Parallel()
				want := c.visit(t, wrap, startPlain)
				require.Contains(t, want.Answers[2], protocol[:8])
				assert.Equal(t, want, c.visit(t, wrap, startServe))
			})
		}
	}
}

func TestAServersTimeoutsAndLimitsHoldUnderServe(t *testing.T) {
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/slow" {
			time.Sleep(100 * time.Millisecond)
		}
		_, err := io.ReadAll(r.Body)
		_, _ = fmt.Fprint(w, "read failed: ", err != nil)
	})
	const get = "GET / HTTP/1.1\r\nHost: x\r\n"
	for name, c := range map[string]struct {
		configure     func(*http.Server)
		request, want string
	}{
		"ReadHeaderTimeout": {func(s *http.Server) { s.ReadHeaderTimeout = 50 * time.Millisecond }, get, ""},
		"IdleTimeout":       {func(s *http.Server) { s.IdleTimeout = 50 * time.Millisecond }, get + "\r\n", "200 read failed: false"},
		"WriteTimeout":      {func(s *http.Server) { s.WriteTimeout = time.Millisecond }, "GET /slow HTTP/1.1\r\nHost: x\r\n\r\n", ""},
		"ReadTimeout": {
			func(s *http.Server) { s.ReadTimeout = 500 * time.Millisecond }, get + "Content-Length: 9\r\n\r\nhalf", "200 read failed: true",
		},
		"MaxHeaderBytes": {
			func(s *http.Server) { s.MaxHeaderBytes = 1 }, get + "Big: " + strings.Repeat("x", 5000) + "\r\n\r\n", "431 431 Request Header Fields Too Large",
		},
		"no keep-alives": {func(s *http.Server) { s.SetKeepAlivesEnabled(false) }, get + "\r\n", "200 read failed: false"},
		"OPTIONS *":      {func(*http.Server) {}, "OPTIONS * HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n", "200 "},
	} {
		for how, start := range map[string]serverStarter{"plain": startPlain, "Serve": startServe} {
			t.Run(name+", "+how, func(t *testing.T) {
				srv, l := &http.Server{Handler: handler}, listen(t)
				c.configure(srv)
				stop := start(t, srv, l)
				conn, err := net.Dial("tcp", l.Addr().String())
				require.NoError(t, err)
				defer func() { _ = conn.Close() }()
				require.NoError(t, conn.SetDeadline(time.Now().Add(testkit.Patience)))
				_, _ = io.WriteString(conn, c.request)
				all, err := io.ReadAll(conn)
				require.NoError(t, err, "the server closes the connection")

				var got string
				if resp, err := http.ReadResponse(bufio.NewReader(strings.NewReader(string(all))), nil); err == nil {
					body, _ := io.ReadAll(resp.Body)
					got = fmt.Sprint(resp.StatusCode, " ", string(body))
					_ = resp.Body.Close()
				}
				assert.Equal(t, c.want, got)
				require.NoError(t, stop())
			})
		}
	}
}
