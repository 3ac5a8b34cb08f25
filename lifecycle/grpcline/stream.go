package grpcline

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/stageline/stageline/lifecycle"
)

// stream is what a streaming method gets. As with gRPC's own, one goroutine may
// send while another receives.
type stream struct {
	grpc.ServerStream
	ctx         context.Context
	rpc         *rpc
	manyReplies bool
	replied     bool
}

func (s *stream) Context() context.Context { return s.ctx }

func (s *stream) SendMsg(m any) error {
	if !s.replied {
		s.replied = true
		s.rpc.call.Commit()
		// The client of a single reply waits until the method returns.
		s.rpc.call.Stream(s.manyReplies)
	}
	return s.transfer(s.ServerStream.SendMsg, m)
}

func (s *stream) RecvMsg(m any) error { return s.transfer(s.ServerStream.RecvMsg, m) }

// transfer counts a send or a receive as the client's time.
func (s *stream) transfer(op func(any) error, m any) error {
	run := lifecycle.Current(s.ctx)
	run.Pause()
	defer run.Resume()
	open := s.rpc.ctx.Err() == nil
	err := op(m)
	// When a message is too large or malformed, gRPC itself sends that status and ends
	// the context. The codes that are left out here say that the client has gone.
	if err != nil && open && s.rpc.ctx.Err() != nil {
		if st, ok := status.FromError(err); ok {
			if c := st.Code(); c != codes.Canceled && c != codes.DeadlineExceeded && c != codes.Unavailable {
				s.rpc.sent.CompareAndSwap(nil, st)
			}
		}
	}
	return err
}
