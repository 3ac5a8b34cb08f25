package httpline_test

import (
	"context"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// failingHealth fails with the code that the request names.
type failingHealth struct {
	grpc_health_v1.UnimplementedHealthServer
}

func (failingHealth) Check(_ context.Context, req *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	var code codes.Code
	if err := code.UnmarshalJSON([]byte(req.GetService())); err != nil {
		return nil, err
	}
	return &grpc_health_v1.HealthCheckResponse{}, status.Error(code, "as asked")
}

func TestAGRPCServerBehindWrap(t *testing.T) {
	server := grpc.NewServer()
	defer server.Stop()
	grpc_health_v1.RegisterHealthServer(server, failingHealth{})
	records, observe := testkit.NewRecords()
	srv := &http.Server{Handler: httpline.Wrap(testkit.App(t, observe), server), Protocols: new(http.Protocols), ReadHeaderTimeout: testkit.Patience}
	srv.Protocols.SetUnencryptedHTTP2(true)
	l := listen(t)
	go func() { _ = srv.Serve(l) }()
	defer func() { _ = srv.Close() }()

	conn, err := grpc.NewClient(l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	for code, want := range map[string]string{`"OK"`: "ok 200", `"NOT_FOUND"`: "ok 200", `"INTERNAL"`: "error 200 fault"} {
		_, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: code})
		assert.Equal(t, code == `"OK"`, err == nil, code)
		assert.Equal(t, want, summary(records.Next(t)), code)
	}
}
