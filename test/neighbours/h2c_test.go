package neighbours_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/h2c" //nolint:staticcheck // Deprecated, and widely used.

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

//nolint:staticcheck // Deprecated, and widely used.
func withH2C(h http.Handler) http.Handler { return h2c.NewHandler(h, &http2.Server{}) }

// serveUntil calls Serve until ctx ends. It would wait an hour for a request.
func serveUntil(ctx context.Context, t *testing.T, app *lifecycle.Runner, h http.Handler) (addr string, result chan error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	result = make(chan error, 1)
	go func() {
		result <- httpline.Serve(ctx, app, &http.Server{Handler: h}, httpline.Listener(l), httpline.ShutdownTimeout(time.Hour))
	}()
	return l.Addr().String(), result
}

func h2cClient(t *testing.T) *http.Client {
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	client := &http.Client{Transport: &http.Transport{Protocols: &protocols}}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

func getWithPriorKnowledge(t *testing.T, addr string) string {
	return testkit.Do(t, h2cClient(t), http.MethodGet, "http://"+addr, nil).Body
}

// getByUpgrade does what curl --http2 does, and leaves the connection open.
func getByUpgrade(t *testing.T, addr string) (body string) {
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: \r\n\r\n")
	in := bufio.NewReader(conn)
	resp, err := http.ReadResponse(in, nil)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	require.Equal(t, http.StatusSwitchingProtocols, resp.StatusCode)

	_, _ = io.WriteString(conn, http2.ClientPreface)
	framer := http2.NewFramer(conn, in)
	require.NoError(t, framer.WriteSettings())
	for {
		frame, err := framer.ReadFrame()
		require.NoError(t, err)
		if data, ok := frame.(*http2.DataFrame); ok {
			if body += string(data.Data()); data.StreamEnded() {
				return body
			}
		}
	}
}

func TestAnH2CRequestIsAnsweredDuringAStop(t *testing.T) {
	for order, wrap := range map[string]func(*lifecycle.Runner, http.Handler) http.Handler{
		"Wrap inside":  func(app *lifecycle.Runner, h http.Handler) http.Handler { return withH2C(httpline.Wrap(app, h)) },
		"Wrap outside": func(app *lifecycle.Runner, h http.Handler) http.Handler { return httpline.Wrap(app, withH2C(h)) },
		"no Wrap":      func(_ *lifecycle.Runner, h http.Handler) http.Handler { return withH2C(h) },
	} {
		for way, get := range map[string]func(*testing.T, string) string{"prior knowledge": getWithPriorKnowledge, "upgrade": getByUpgrade} {
			t.Run(order+", "+way, func(t *testing.T) {
				t.Parallel()
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				app := testkit.App(t, lifecycle.On(lifecycle.StageResolveUserDeps, "session", testkit.Nothing))
				addr, result := serveUntil(ctx, t, app, wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					stop()
					_, _ = fmt.Fprint(w, testkit.Take(600*time.Millisecond)(r.Context()))
				})))
				assert.Equal(t, "<nil>", get(t, addr))
				require.NoError(t, <-result)
			})
		}
	}
}

func TestABusyH2CClientIsSentAway(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	app := testkit.App(t)
	var served atomic.Int32
	addr, result := serveUntil(ctx, t, app, withH2C(httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if served.Add(1) == 10 {
			stop()
		}
		ok(w, r)
	}))))

	client := h2cClient(t)
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+addr, nil)
	require.NoError(t, err)
	var answered int32
	for deadline := time.Now().Add(testkit.Patience); err == nil; {
		require.True(t, time.Now().Before(deadline), "the connection is still served")
		if _, err = testkit.Try(client, req); err == nil {
			answered++
		}
	}
	require.NoError(t, <-result)
	assert.Equal(t, served.Load(), answered, "the last error was %v", err)
}

// If a release of x/net fails this, adapt wrapInsideH2C to its handler's new shape.
func TestWrapAroundH2CSeesEveryRequest(t *testing.T) {
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe, lifecycle.On(lifecycle.StageResolveUserDeps, "login", func(ctx context.Context) error {
		if httpline.Request(ctx).URL.Path == "/admin" {
			return httpline.Deny(http.NotFoundHandler())
		}
		return nil
	}))
	url, client := testkit.Serve(t, httpline.Wrap(app, withH2C(http.HandlerFunc(ok)))), h2cClient(t)
	for path, want := range map[string]int{"/": 200, "/admin": 404, "/other": 200} {
		assert.Equal(t, want, testkit.Do(t, client, http.MethodGet, url+path, nil).Status, path)
		assert.Equal(t, "HTTP/2.0", records.Next(t).HTTP.Proto)
	}
}

func TestH2CBehindMiddlewareInsideWrapIsWarnedOfOnce(t *testing.T) {
	log, app := testkit.CaptureLog(t), testkit.App(t)
	for warnings, h := range []http.Handler{withH2C(httpline.Wrap(app, http.HandlerFunc(ok))), httpline.Wrap(app, http.HandlerFunc(withH2C(http.HandlerFunc(ok)).ServeHTTP))} {
		addr := strings.TrimPrefix(testkit.Serve(t, h), "http://")
		assert.Equal(t, "ok", getWithPriorKnowledge(t, addr))
		assert.Equal(t, "ok", getByUpgrade(t, addr))
		assert.Equal(t, warnings, strings.Count(log.String(), "put h2c.NewHandler around Wrap"))
	}
}
