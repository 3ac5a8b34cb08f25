package exporters

import (
	"context"
	"regexp"
	"strings"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

func (d *destination) grpcCredentials() credentials.TransportCredentials {
	if d.insecure {
		return insecure.NewCredentials()
	}
	return credentials.NewTLS(d.tls)
}

// dialOptions read a collector's answers for an OTLP client over gRPC.
func (d *destination) dialOptions() []grpc.DialOption {
	// By default gRPC waits up to two minutes before it dials again, and spans
	// would be lost for that long after the collector is back.
	redial := backoff.DefaultConfig
	redial.BaseDelay, redial.MaxDelay = firstBackoff, 2*maxBackoff
	return []grpc.DialOption{
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: redial, MinConnectTimeout: 20 * time.Second}),
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			err := invoke(ctx, method, req, reply, cc, opts...)
			if err != nil {
				leaveAnswer(ctx, d.refusedOverGRPC(status.Convert(err)))
			} else if response, ok := reply.(proto.Message); ok {
				leaveAnswer(ctx, answerOf(response, d.secrets))
			}
			return err
		}),
	}
}

// tooLargePattern matches how gRPC servers and proxies word their limit on a
// message. No code says that alone.
var tooLargePattern = regexp.MustCompile(`(?i)larger than max|exceeds max|too large`)

// refusedOverGRPC follows OTLP's table of codes.
func (d *destination) refusedOverGRPC(s *status.Status) answer {
	a := answer{failure: s.Code().String() + ": " + d.secrets.hide(s.Message()), hint: hintRefused}
	var retry *errdetails.RetryInfo
	for _, detail := range s.Details() {
		if info, ok := detail.(*errdetails.RetryInfo); ok {
			retry = info
		}
	}
	switch s.Code() {
	case codes.Canceled, codes.DeadlineExceeded, codes.Aborted, codes.OutOfRange, codes.Unavailable, codes.DataLoss:
		a.retryable, a.hint = true, hintUnreachable
		if strings.Contains(s.Message(), "authentication handshake failed") {
			a.hint = hintTLS
		}
	case codes.ResourceExhausted, codes.Unknown:
		a.retryable = retry != nil && s.Code() == codes.ResourceExhausted
		if !a.retryable && tooLargePattern.MatchString(s.Message()) {
			a.tooLarge, a.hint = true, hintTooLarge
		}
	case codes.Unauthenticated, codes.PermissionDenied:
		a.hint = hintCredentials
	case codes.Unimplemented:
		a.hint = hintNotOTLP
	}
	if a.retryable && retry != nil {
		a.pause, a.hint = retry.GetRetryDelay().AsDuration(), hintThrottled
	}
	return a
}
