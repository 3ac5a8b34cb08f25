package grpcline_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/grpcline"
)

func TestMain(m *testing.M) {
	testkit.SeedProperties()
	goleak.VerifyTestMain(m)
}

// kinds are the four kinds of call. Each is a method of the service test.Kinds.
var (
	unary        = grpc.StreamDesc{StreamName: "Unary"}
	serverStream = grpc.StreamDesc{StreamName: "ServerStream", ServerStreams: true}
	clientStream = grpc.StreamDesc{StreamName: "ClientStream", ClientStreams: true}
	bidi         = grpc.StreamDesc{StreamName: "Bidi", ServerStreams: true, ClientStreams: true}
	kinds        = []grpc.StreamDesc{unary, serverStream, clientStream, bidi}
)

func eachKind(t *testing.T, test func(*testing.T, grpc.StreamDesc)) {
	for _, kind := range kinds {
		t.Run(kind.StreamName, func(t *testing.T) { test(t, kind) })
	}
}

// exchange lets one function serve as a method of any kind.
type exchange struct {
	recv func() (string, error)
	send func(string) error
}

type method func(context.Context, exchange) error

// echo reads every message, and replies with them all.
func echo(_ context.Context, x exchange) error {
	var all string
	for {
		text, err := x.recv()
		if errors.Is(err, io.EOF) {
			return x.send(all)
		} else if err != nil {
			return err
		}
		all += text
	}
}

// service describes test.Kinds as generated code would.
func service(m method) *grpc.ServiceDesc {
	desc := &grpc.ServiceDesc{ServiceName: "test.Kinds", HandlerType: (*any)(nil)}
	desc.Methods = []grpc.MethodDesc{{
		MethodName: unary.StreamName,
		Handler: func(srv any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			in := new(wrapperspb.StringValue)
			if err := decode(in); err != nil {
				return nil, err
			}
			handler := func(ctx context.Context, req any) (any, error) {
				out, end := new(wrapperspb.StringValue), error(nil)
				return out, m(ctx, exchange{
					recv: func() (string, error) {
						defer func() { end = io.EOF }()
						return req.(*wrapperspb.StringValue).GetValue(), end
					},
					send: func(text string) error { out.Value = text; return nil },
				})
			}
			if intercept == nil {
				return handler(ctx, in)
			}
			return intercept(ctx, in, &grpc.UnaryServerInfo{Server: srv, FullMethod: "/test.Kinds/Unary"}, handler)
		},
	}}
	for _, kind := range kinds[1:] {
		kind.Handler = streamHandler(m)
		desc.Streams = append(desc.Streams, kind)
	}
	return desc
}

func streamHandler(m method) grpc.StreamHandler {
	return func(_ any, ss grpc.ServerStream) error {
		return m(ss.Context(), exchange{
			recv: func() (string, error) {
				var in wrapperspb.StringValue
				err := ss.RecvMsg(&in)
				return in.GetValue(), err
			},
			send: func(text string) error { return ss.SendMsg(wrapperspb.String(text)) },
		})
	}
}

func interceptors(app *lifecycle.Runner, opts ...grpcline.Option) []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ChainUnaryInterceptor(grpcline.UnaryServerInterceptor(app, opts...)),
		grpc.ChainStreamInterceptor(grpcline.StreamServerInterceptor(app, opts...)),
	}
}

// site is a server on loopback, with a connection to it.
type site struct {
	*grpc.ClientConn
	testkit.Records
}

func connect(t *testing.T, srv *grpc.Server, m method) *grpc.ClientConn {
	srv.RegisterService(service(m), struct{}{})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = srv.Serve(l) }()
	conn, err := grpc.NewClient(l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	t.Cleanup(func() {
		_ = conn.Close()
		srv.GracefulStop()
	})
	return conn
}

func newSite(t *testing.T, m method, opts ...lifecycle.Option) *site {
	return newSiteWith(t, m, func(app *lifecycle.Runner) *grpc.Server { return grpc.NewServer(interceptors(app)...) }, opts...)
}

func newSiteWith(t *testing.T, m method, server func(*lifecycle.Runner) *grpc.Server, opts ...lifecycle.Option) *site {
	records, observe := testkit.NewRecords()
	return &site{connect(t, server(testkit.App(t, append(opts, observe)...)), m), records}
}

// result is all that a client sees of a call.
type result struct {
	Replies         []string
	Header, Trailer metadata.MD
	Status          *status.Status
}

func (s *site) open(ctx context.Context, t require.TestingT, kind grpc.StreamDesc) grpc.ClientStream {
	cs, err := s.NewStream(ctx, &kind, "/test.Kinds/"+kind.StreamName)
	require.NoError(t, err)
	return cs
}

// call sends text, and reads to the end.
func (s *site) call(ctx context.Context, t require.TestingT, kind grpc.StreamDesc, text string) result {
	cs := s.open(ctx, t, kind)
	_ = cs.SendMsg(wrapperspb.String(text)) // RecvMsg has the status
	return finish(cs)
}

func finish(cs grpc.ClientStream) (r result) {
	_ = cs.CloseSend()
	for {
		var in wrapperspb.StringValue
		if err := cs.RecvMsg(&in); err != nil {
			if !errors.Is(err, io.EOF) {
				r.Status = status.Convert(err)
			}
			r.Header, _ = cs.Header()
			r.Trailer = cs.Trailer()
			return r
		}
		r.Replies = append(r.Replies, in.GetValue())
	}
}
