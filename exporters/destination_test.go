package exporters_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	coltrace "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
)

// exportedRequest returns the request that one run's export makes. In env, $HOST
// stands for the collector's host and port.
func exportedRequest(t *testing.T, env ...string) *http.Request {
	c, requests := testkit.NewCollector(t), make(chan *http.Request, 1)
	c.Break(func(_ http.ResponseWriter, r *http.Request) { requests <- r })
	for i := range env {
		env[i] = strings.ReplaceAll(env[i], "$HOST", strings.TrimPrefix(c.HTTP, "http://"))
	}
	tel := setUp(t, env)
	runOnce(t, tel)
	require.NoError(t, tel.Flush(t.Context()))
	return <-requests
}

func TestWhereAnEndpointLeads(t *testing.T) {
	for _, c := range []struct{ name, path, want string }{
		{tracesEndpoint, "/in/", "/in/"},
		{tracesEndpoint, "", "/"},
		{tracesEndpoint, "/a%2Fb//c?key=1&b=%20", "/a%2Fb//c?key=1&b=%20"},
		{endpoint, "/a%2Fb/?key=1", "/a%2Fb/v1/traces?key=1"},
	} {
		assert.Equal(t, c.want, exportedRequest(t, c.name, "http://$HOST"+c.path).RequestURI)
	}
}

func TestCredentialsAndHeaders(t *testing.T) {
	logged := testkit.CaptureLog(t)
	r := exportedRequest(t, endpoint, "http://me:p%40ss@$HOST", compression, "gzip",
		headers, "general=1", "OTEL_EXPORTER_OTLP_TRACES_HEADERS", "A = b%2Cc=,d=e+f,")
	name, password, _ := r.BasicAuth()
	assert.Equal(t, []string{"me", "p@ss"}, []string{name, password})
	for name, want := range map[string]string{"a": "b,c=", "d": "e+f", "general": "", "Content-Encoding": "gzip"} {
		assert.Equal(t, want, r.Header.Get(name), name)
	}
	assert.Empty(t, logged.String())

	r = exportedRequest(t, endpoint, "http://me:MARKER@$HOST", headers, "Authorization=Bearer%20x")
	assert.Equal(t, "Bearer x", r.Header.Get("Authorization"))
	assert.Contains(t, logged.String(), "ignoring the user and password")
	assert.NotContains(t, logged.String(), "MARKER")
}

// serveGRPC takes every export until the test ends.
func serveGRPC(t *testing.T, network, address string, opts ...grpc.ServerOption) net.Addr {
	l, err := new(net.ListenConfig).Listen(t.Context(), network, address)
	require.NoError(t, err)
	server := grpc.NewServer(append(opts, grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		if err := stream.RecvMsg(new(coltrace.ExportTraceServiceRequest)); err != nil {
			return err
		}
		return stream.SendMsg(new(coltrace.ExportTraceServiceResponse))
	}))...)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	return l.Addr()
}

func TestAUnixSocket(t *testing.T) {
	addr := serveGRPC(t, "unix", filepath.Join(t.TempDir(), "s"))
	tel := setUp(t, []string{endpoint, "unix://" + addr.String(), protocol, "grpc"})
	runOnce(t, tel)
	require.NoError(t, tel.Flush(t.Context()))
	assert.Equal(t, 3, count(t, tel, exportedTotal))
}

func TestTLSWithCertificatesFromFiles(t *testing.T) {
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	web.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	web.StartTLS()
	defer web.Close()
	rpc := serveGRPC(t, "tcp", "127.0.0.1:0", grpc.Creds(credentials.NewTLS(&tls.Config{Certificates: web.TLS.Certificates, ClientAuth: tls.RequireAnyClientCert})))

	write := func(kind string, der []byte) string {
		name := filepath.Join(t.TempDir(), "file.pem")
		require.NoError(t, os.WriteFile(name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return name
	}
	key, err := x509.MarshalPKCS8PrivateKey(web.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	cert := write("CERTIFICATE", web.Certificate().Raw)
	files := []string{
		"OTEL_EXPORTER_OTLP_TRACES_CERTIFICATE", cert,
		"OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", cert, "OTEL_EXPORTER_OTLP_CLIENT_KEY", write("PRIVATE KEY", key),
	}

	for to, over := range map[string]string{web.URL: "http/protobuf", "https://" + rpc.String(): "grpc", rpc.String(): "grpc"} {
		tel := setUp(t, append([]string{endpoint, to, protocol, over}, files...))
		runOnce(t, tel)
		require.NoError(t, tel.Flush(t.Context()), to)
		assert.Equal(t, 3, count(t, tel, exportedTotal), to)
	}

	logged := testkit.CaptureLog(t)
	tel := setUp(t, []string{endpoint, web.URL, "OTEL_EXPORTER_OTLP_TRACES_CERTIFICATE", ""})
	runOnce(t, tel)
	require.Error(t, tel.Flush(t.Context()), "the server's certificate is checked")
	assert.Contains(t, exportLines(logged)[0]["hint"], "OTEL_EXPORTER_OTLP_CERTIFICATE")

	testkit.CleanEnv(t, append(files, endpoint, "http://127.0.0.1:1")...)
	_, err = exporters.Setup(t.Context())
	assert.ErrorContains(t, err, "write https://")
}
