// Package grpcline makes each call to a gRPC server a run of a lifecycle line.
//
// Install [UnaryServerInterceptor] and [StreamServerInterceptor] together. The
// service's method becomes the command "handler" of generate_page, and behaves as
// it did before.
//
// Commands use gRPC's own functions on their context: grpc.Method,
// metadata.FromIncomingContext, grpc.SetHeader and grpc.SetTrailer. A required
// command refuses a call by returning a status error, which the client gets as it
// is. For any other error the client gets Internal, without the error's text.
//
// To page actions and page budgets, a call is the page "POST /package.Service/Method".
package grpcline

import (
	"context"
	"strings"

	"google.golang.org/grpc"

	"github.com/stageline/stageline/lifecycle"
)

// Option changes how an interceptor treats calls. The functions that options take
// get a method's full name, as in "/package.Service/Method".
type Option func(*interceptor)

// Skip hands the calls that skip accepts straight to their method: no command
// runs, access checks included, and nothing is recorded.
func Skip(skip func(ctx context.Context, fullMethod string) bool) Option {
	return func(i *interceptor) { i.skip = skip }
}

// HealthOrReflection accepts the calls of gRPC's health and reflection services.
// It is meant for [Skip].
func HealthOrReflection(_ context.Context, fullMethod string) bool {
	switch fullMethod[:strings.LastIndexByte(fullMethod, '/')+1] {
	case "/grpc.health.v1.Health/", "/grpc.reflection.v1.ServerReflection/", "/grpc.reflection.v1alpha.ServerReflection/":
		return true
	}
	return false
}

// ChooseLine picks the line for each call; "" is the customer line. In a line
// without generate_page, the method runs in one that is added before clear.
func ChooseLine(choose func(ctx context.Context, fullMethod string) lifecycle.Line) Option {
	return func(i *interceptor) { i.chooseLine = choose }
}

// Public keeps the callers that isPublic accepts from choosing the trace id or
// forcing sampling: a new trace begins, their trace context becomes a link, and
// their baggage is dropped.
func Public(isPublic func(ctx context.Context, fullMethod string) bool) Option {
	return func(i *interceptor) { i.public = isPublic }
}

type interceptor struct {
	runner       *lifecycle.Runner
	skip, public func(context.Context, string) bool
	chooseLine   func(context.Context, string) lifecycle.Line
}

func newInterceptor(r *lifecycle.Runner, opts []Option) *interceptor {
	if r == nil {
		panic("stageline: a gRPC interceptor needs a Runner, and got nil; check the error of lifecycle.New")
	}
	i := &interceptor{runner: r}
	for _, opt := range opts {
		if opt != nil {
			opt(i)
		}
	}
	_ = r.Prepare(lifecycle.LineCustomer) // every Runner has this line
	return i
}

func (i *interceptor) skips(ctx context.Context, fullMethod string) bool {
	return i.skip != nil && i.skip(ctx, fullMethod)
}

// UnaryServerInterceptor runs the customer line for each unary call. The method
// runs on the call's own goroutine, and only if no required command has failed or
// refused. Its panic is recorded and goes on upward. clear does not delay the reply.
// It panics if r is nil.
func UnaryServerInterceptor(r *lifecycle.Runner, opts ...Option) grpc.UnaryServerInterceptor {
	i := newInterceptor(r, opts)
	return func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		if i.skips(ctx, info.FullMethod) {
			return handler(ctx, req)
		}
		c, err := i.begin(ctx, info.FullMethod, true)
		if err != nil {
			return nil, err
		}
		var reply any
		err = c.serve(func(ctx context.Context) (err error) {
			reply, err = handler(ctx, req)
			return err
		})
		return reply, err
	}
}

// StreamServerInterceptor is [UnaryServerInterceptor] for streaming calls. A stream
// of replies counts in durations and budgets up to its first message. The time
// that the method spends in RecvMsg and SendMsg is the client's, and never counts.
func StreamServerInterceptor(r *lifecycle.Runner, opts ...Option) grpc.StreamServerInterceptor {
	i := newInterceptor(r, opts)
	return func(srv any, ss grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		ctx := ss.Context()
		if i.skips(ctx, info.FullMethod) {
			return handler(srv, ss)
		}
		// This is how gRPC calls an UnknownServiceHandler, with any name that a client likes.
		unknown := srv == nil && info.IsClientStream && info.IsServerStream
		c, err := i.begin(ctx, info.FullMethod, !unknown)
		if err != nil {
			return err
		}
		return c.serve(func(ctx context.Context) error {
			return handler(srv, &stream{ServerStream: ss, ctx: ctx, rpc: c, manyReplies: info.IsServerStream})
		})
	}
}
