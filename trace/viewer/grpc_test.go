package viewer_test

import (
	"context"
	"net"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle/grpcline"
)

// checker answers with the code that the request's length gives.
type checker struct {
	grpc_health_v1.UnimplementedHealthServer
}

func (checker) Check(_ context.Context, req *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	return &grpc_health_v1.HealthCheckResponse{}, status.Error(codes.Code(len(req.GetService())), "as asked")
}

func TestGRPCCallsAppearUnderTheirMethod(t *testing.T) {
	testkit.CaptureLog(t)
	v := open()
	server := grpc.NewServer(grpc.UnaryInterceptor(grpcline.UnaryServerInterceptor(newApp(t, v))))
	grpc_health_v1.RegisterHealthServer(server, checker{})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	defer func() { require.NoError(t, conn.Close()) }()

	for _, code := range []codes.Code{codes.OK, codes.NotFound, codes.Internal} {
		_, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: string(make([]byte, code))})
		require.Equal(t, code, status.Code(err))
	}
	testkit.Eventually(t, "the calls to end", func() bool { return len(read[overview](t, v, "").Failed.Runs) == 1 })

	const method = "grpc.health.v1.Health/Check"
	o := read[causeOverview](t, v, "")
	require.Len(t, o.Routes, 1)
	require.Equal(t, []int{3, 1}, []int{o.Routes[0].Runs, o.Routes[0].Failures})
	require.Len(t, o.Findings, 1, "NOT_FOUND is not the server's fault")
	require.Equal(t, []string{method, method}, []string{o.Routes[0].Route, o.Findings[0].Route})
	require.Equal(t, "NOT_FOUND", read[causeLookup](t, v, "run=2").Runs[0].RPCCode)
	require.Contains(t, get(v, "/").Body.String(), `<span class="tag bad">INTERNAL</span> <bdi>`+method)
}
