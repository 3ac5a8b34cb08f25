package neighbours_test

import (
	"context"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle/grpcline"
)

const (
	unaryCall     = "grpc.testing.TestService/UnaryCall"
	emptyCall     = "grpc.testing.TestService/EmptyCall"
	streamingCall = "grpc.testing.TestService/StreamingOutputCall"
	rpcs          = "lifecycle_rpc_call_duration_seconds"
)

// testService answers UnaryCall with the status that it is asked for, and is slow in EmptyCall.
type testService struct {
	pb.UnimplementedTestServiceServer
}

func (testService) UnaryCall(_ context.Context, req *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	return &pb.SimpleResponse{}, status.Error(codes.Code(req.GetResponseStatus().GetCode()), "as asked")
}

func (testService) EmptyCall(context.Context, *pb.Empty) (*pb.Empty, error) {
	time.Sleep(time.Second)
	return &pb.Empty{}, nil
}

func (testService) StreamingOutputCall(_ *pb.StreamingOutputCallRequest, stream pb.TestService_StreamingOutputCallServer) error {
	return stream.Send(&pb.StreamingOutputCallResponse{})
}

// rpcRig is a gRPC server under stageline.Start, with real exports.
type rpcRig struct {
	*stageline.Service
	t         *testing.T
	collector *testkit.Collector
	server    *grpc.Server
}

func newRPCRig(t *testing.T, ratio string) *rpcRig {
	r := &rpcRig{t: t, collector: testkit.NewCollector(t)}
	testkit.CleanEnv(t, "OTEL_EXPORTER_OTLP_ENDPOINT", r.collector.HTTP, "OTEL_TRACES_SAMPLER", "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG", ratio)
	var err error
	r.Service, err = stageline.Start(t.Context(), stageline.WithoutListener())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.Shutdown(t.Context())) })
	return r
}

// serve takes stats handlers for both ends, which may be nil.
func (r *rpcRig) serve(server, client stats.Handler, opts ...grpcline.Option) pb.TestServiceClient {
	serverOpts := []grpc.ServerOption{
		grpc.UnaryInterceptor(grpcline.UnaryServerInterceptor(r.Runner(), opts...)),
		grpc.StreamInterceptor(grpcline.StreamServerInterceptor(r.Runner(), opts...)),
	}
	dialOpts := []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}
	if server != nil {
		serverOpts = append(serverOpts, grpc.StatsHandler(server))
	}
	if client != nil {
		dialOpts = append(dialOpts, grpc.WithStatsHandler(client))
	}
	r.server = grpc.NewServer(serverOpts...)
	pb.RegisterTestServiceServer(r.server, testService{})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(r.t, err)
	go func() { _ = r.server.Serve(l) }()
	r.t.Cleanup(r.server.Stop)
	conn, err := grpc.NewClient(l.Addr().String(), dialOpts...)
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	return pb.NewTestServiceClient(conn)
}

func (r *rpcRig) otel() []otelgrpc.Option {
	return []otelgrpc.Option{otelgrpc.WithTracerProvider(r.Telemetry().TracerProvider()), otelgrpc.WithPropagators(r.Telemetry().Propagator())}
}

// spans stops the server, and returns all that was exported.
func (r *rpcRig) spans() testkit.Spans {
	r.server.GracefulStop()
	require.NoError(r.t, r.Shutdown(r.t.Context()))
	return r.collector.Spans()
}

func ofKind(spans testkit.Spans, kind string) testkit.Spans {
	return slices.DeleteFunc(slices.Clone(spans), func(s testkit.Span) bool { return s.Kind != kind })
}

func answerWith(ctx context.Context, t *testing.T, client pb.TestServiceClient, code codes.Code) {
	_, err := client.UnaryCall(ctx, &pb.SimpleRequest{ResponseStatus: &pb.EchoStatus{Code: int32(code)}})
	require.Equal(t, code, status.Code(err))
}

func TestACallFromOtelgrpcContinuesItsTrace(t *testing.T) {
	r := newRPCRig(t, "1")
	client := r.serve(nil, otelgrpc.NewClientHandler(r.otel()...))
	answerWith(t.Context(), t, client, codes.NotFound)
	stream, err := client.StreamingOutputCall(t.Context(), &pb.StreamingOutputCallRequest{})
	for err == nil {
		_, err = stream.Recv()
	}
	require.ErrorIs(t, err, io.EOF)

	spans := r.spans()
	for method, code := range map[string]string{unaryCall: "NOT_FOUND", streamingCall: "OK"} {
		caller, ours := ofKind(spans, "CLIENT").One(t, method), ofKind(spans, "SERVER").One(t, method)
		assert.Equal(t, caller.ID, ours.Parent)
		assert.False(t, ours.Failed)
		assert.Equal(t, code, ours.Attrs["rpc.status_code"])
		for _, name := range []string{"rpc.system.name", "rpc.method", "rpc.status_code"} {
			assert.NotEmpty(t, ours.Attrs[name], name)
			assert.Equal(t, caller.Attrs[name], ours.Attrs[name], name)
		}
	}
}

func TestOtelgrpcOnTheServerKeepsTheServerSpan(t *testing.T) {
	r := newRPCRig(t, "1")
	answerWith(t.Context(), t, r.serve(otelgrpc.NewServerHandler(r.otel()...), otelgrpc.NewClientHandler(r.otel()...)), codes.OK)

	spans := r.spans()
	theirs := ofKind(spans, "SERVER").One(t, unaryCall)
	assert.Equal(t, ofKind(spans, "CLIENT").One(t, unaryCall).ID, theirs.Parent)
	assert.Len(t, ofKind(spans, "SERVER"), 1)
	children := slices.DeleteFunc(slices.Clone(spans), func(s testkit.Span) bool { return s.Parent != theirs.ID })
	require.Len(t, children, 1)
	assert.Equal(t, "customer", children[0].Attrs["lifecycle.line"])
	assert.Equal(t, 1, testkit.Gather(t, r.Telemetry().Registry()).Count(rpcs, "rpc_method="+unaryCall, "rpc_status_code=OK"))
}

func TestAPublicCallerCannotChooseTheTrace(t *testing.T) {
	const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
	r := newRPCRig(t, "1")
	client := r.serve(nil, nil, grpcline.Public(func(context.Context, string) bool { return true }))
	answerWith(metadata.AppendToOutgoingContext(t.Context(), "traceparent", "00-"+traceID+"-00f067aa0ba902b7-01"), t, client, codes.OK)

	span := r.spans().One(t, unaryCall)
	assert.NotEqual(t, traceID, span.TraceID)
	assert.Len(t, span.Raw.GetLinks(), 1)
}

func TestSlowAndFailedCallsShowEverywhereWithoutSampling(t *testing.T) {
	log, r := testkit.CaptureLog(t), newRPCRig(t, "0")
	client := r.serve(nil, nil)
	for _, code := range []codes.Code{codes.OK, codes.NotFound, codes.Internal} {
		answerWith(t.Context(), t, client, code)
	}
	_, err := client.EmptyCall(t.Context(), &pb.Empty{})
	require.NoError(t, err)

	spans := ofKind(r.spans(), "SERVER")
	failed := spans.One(t, unaryCall)
	assert.True(t, failed.Failed)
	assert.Equal(t, "INTERNAL", failed.Attrs["error.type"])
	assert.Equal(t, "sleep", spans.One(t, emptyCall).Attrs["lifecycle.cause.kind"])

	series := testkit.Gather(t, r.Telemetry().Registry())
	for _, code := range []string{"OK", "NOT_FOUND", "INTERNAL"} {
		assert.Equal(t, 1, series.Count(rpcs, "rpc_method="+unaryCall, "rpc_status_code="+code), code)
	}
	assert.GreaterOrEqual(t, series.Value(rpcs, "rpc_method="+emptyCall), 1.0)

	page := testkit.Get(t, testkit.Serve(t, r.Handler())+"/debug/lifecycle/").Body
	for _, text := range []string{unaryCall, emptyCall, "INTERNAL", "testService.EmptyCall"} {
		assert.Contains(t, page, text)
	}
	assert.Regexp(t, emptyCall+` took .* sleeping in \S+testService.EmptyCall`, log.String())
}
