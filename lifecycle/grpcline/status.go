package grpcline

import (
	"errors"

	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

var (
	errInternal   = status.Error(codes.Internal, "internal error")
	errOverloaded = status.Error(codes.Unavailable, "the server is overloaded")
)

type statusError interface {
	error
	GRPCStatus() *status.Status
}

// statusIn returns the status that a command's error is or wraps, or nil. Unlike
// status.FromError it leaves out the text of the errors around it. An error that
// claims to be OK has no status, so that it cannot let a call through.
func statusIn(err error) *status.Status {
	if e, ok := errors.AsType[statusError](err); ok {
		if st := e.GRPCStatus(); st.Code() != codes.OK {
			return st
		}
	}
	return nil
}

// defined replaces a code that gRPC does not define, so that series stay bounded.
func defined(c codes.Code) codes.Code {
	if c > codes.Unauthenticated {
		return codes.Unknown
	}
	return c
}

// codeName returns the name that gRPC's specification uses, such as "NOT_FOUND".
func codeName(c codes.Code) string {
	return code.Code(defined(c)).String() //nolint:gosec // It is at most 16.
}

// serverFault follows OpenTelemetry's conventions for gRPC servers.
func serverFault(c codes.Code) bool {
	switch defined(c) {
	case codes.Unknown, codes.DeadlineExceeded, codes.Unimplemented, codes.Internal, codes.Unavailable, codes.DataLoss:
		return true
	default:
		return false
	}
}
