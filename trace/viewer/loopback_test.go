package viewer_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/trace/viewer"
)

func TestEverythingIsDeniedWithoutARule(t *testing.T) {
	for _, v := range []*viewer.Viewer{viewer.New(), viewer.New(viewer.Allow(nil))} {
		base := serve(t, v)
		for _, query := range []string{"", "?format=json", "?trace=" + traceID} {
			resp := testkit.Get(t, base+query)
			require.Equal(t, http.StatusForbidden, resp.Status)
			require.Contains(t, resp.Body, "viewer.Allow(viewer.Loopback)")
		}
	}
}

func TestLoopbackOverASocket(t *testing.T) {
	base := serve(t, viewer.New(viewer.Allow(viewer.Loopback)))
	require.Equal(t, http.StatusOK, testkit.Get(t, base).Status)
	for host, status := range map[string]int{
		"localhost": 200, "LOCALHOST.:8080": 200, "[::1]:8080": 200, "[::1]": 200, "127.0.0.2": 200,
		"shop.example": 403, "localhost.example": 403, "127.0.0.1.example": 403, "shop.localhost": 403, "0.0.0.0": 403,
	} {
		require.Equal(t, status, testkit.Get(t, base, "Host", host).Status, host)
	}
	for _, name := range []string{"Forwarded", "X-Forwarded-For", "x-forwarded-proto", "X_Forwarded_Host", "X-Real-IP", "Via", "CF-Connecting-IP"} {
		require.Equal(t, http.StatusForbidden, testkit.Get(t, base, name, "").Status, name)
	}

	target, err := url.Parse(base)
	require.NoError(t, err)
	require.Equal(t, http.StatusForbidden, testkit.Get(t, serve(t, httputil.NewSingleHostReverseProxy(target))).Status)

	// What a bare proxy_pass of nginx sends.
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", target.Host)
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	_, err = fmt.Fprintf(conn, "GET / HTTP/1.0\r\nHost: %s\r\nConnection: close\r\n\r\n", target.Host)
	require.NoError(t, err)
	status, err := bufio.NewReader(conn).ReadString('\n')
	require.NoError(t, err)
	require.Contains(t, status, "403")
}

func TestLoopbackPeers(t *testing.T) {
	for peer, want := range map[string]bool{
		"127.0.0.1:1": true, "[::1]:1": true, "[::ffff:127.0.0.1]:1": true,
		"192.0.2.1:1": false, "[2001:db8::1]:1": false, "@": false, "": false,
	} {
		r := httptest.NewRequest(http.MethodGet, "http://localhost/", nil)
		r.RemoteAddr = peer
		require.Equal(t, want, viewer.Loopback(r), peer)
	}
}
