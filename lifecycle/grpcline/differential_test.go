package grpcline_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
	"pgregory.net/rapid"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

// act is one thing that a method may do. What it returns goes into the trailer.
type act struct {
	name string
	do   func(context.Context, exchange) string
}

func (a act) GoString() string { return a.name }

var acts = []act{
	{"receive", func(_ context.Context, x exchange) string { return fmt.Sprint(x.recv()) }},
	{"set a header", func(ctx context.Context, _ exchange) string {
		return fmt.Sprint(grpc.SetHeader(ctx, metadata.Pairs("set", "1")))
	}},
	{"send the header", func(ctx context.Context, _ exchange) string {
		return fmt.Sprint(grpc.SendHeader(ctx, metadata.Pairs("sent", "1")))
	}},
	{"read the context", func(ctx context.Context, _ exchange) string {
		name, _ := grpc.Method(ctx)
		_, hasPeer := peer.FromContext(ctx)
		_, hasDeadline := ctx.Deadline()
		return fmt.Sprint(name, hasPeer, hasDeadline, ctx.Err(), metadata.ValueFromIncomingContext(ctx, "user"))
	}},
}

var sendAct = act{"send", func(_ context.Context, x exchange) string { return fmt.Sprint(x.send("reply")) }}

func endings(t *testing.T) []error {
	detailed, err := status.New(codes.InvalidArgument, "bad").WithDetails(wrapperspb.String("detail"))
	require.NoError(t, err)
	return []error{
		nil, errors.New("plain"), context.Canceled, context.DeadlineExceeded, detailed.Err(),
		status.Error(codes.NotFound, "none"), status.Error(codes.DataLoss, "lost"), fmt.Errorf("around: %w", status.Error(codes.Aborted, "again")),
	}
}

func TestWrappedEqualsUnwrapped(t *testing.T) {
	type script struct {
		acts []act
		end  error
	}
	var current atomic.Pointer[script]
	play := func(ctx context.Context, x exchange) error {
		s := current.Load()
		for _, a := range s.acts {
			_ = grpc.SetTrailer(ctx, metadata.Pairs("seen-bin", a.do(ctx, x)))
		}
		return s.end
	}
	plain := &site{ClientConn: connect(t, grpc.NewServer(), play)}
	wrapped := []*site{newSite(t, play), newSite(t, play, testkit.ReferenceLine(testkit.Nothing)...)}
	ends := endings(t)

	eachKind(t, func(t *testing.T, kind grpc.StreamDesc) {
		rapid.Check(t, func(rt *rapid.T) {
			choices := acts
			if kind.ServerStreams {
				choices = append([]act{sendAct}, acts...)
			}
			s := &script{rapid.SliceOfN(rapid.SampledFrom(choices), 0, 6).Draw(rt, "acts"), rapid.SampledFrom(ends).Draw(rt, "end")}
			if !kind.ServerStreams {
				s.acts = append(s.acts, sendAct)
			}
			current.Store(s)
			ctx := metadata.AppendToOutgoingContext(t.Context(), "user", "ada")
			if rapid.Bool().Draw(rt, "deadline") {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, time.Hour)
				defer cancel()
			}

			want := plain.call(ctx, rt, kind, "hello")
			for _, w := range wrapped {
				got := w.call(ctx, rt, kind, "hello")
				rec := w.Next(t)
				assert.Equal(rt, want.Status.Proto().String(), got.Status.Proto().String())
				assert.Equal(rt, want.Replies, got.Replies)
				assert.Equal(rt, want.Header, got.Header)
				assert.Equal(rt, want.Trailer, got.Trailer)
				assert.Equal(rt, &lifecycle.RPCRecord{Method: "test.Kinds/" + kind.StreamName, Code: code.Code(want.Status.Code()).String()}, rec.RPC)
				assert.Equal(rt, rec.ServerFault, rec.Failed())
			}
		})
	})
}

func TestAMessageThatIsTooLargeIsRecordedAsTheClientSawIt(t *testing.T) {
	for name, limit := range map[string]grpc.ServerOption{"in": grpc.MaxRecvMsgSize(10), "out": grpc.MaxSendMsgSize(10)} {
		t.Run(name, func(t *testing.T) {
			careless := func(ctx context.Context, x exchange) error { _ = echo(ctx, x); return nil }
			plain := &site{ClientConn: connect(t, grpc.NewServer(limit), careless)}
			s := newSiteWith(t, careless, func(app *lifecycle.Runner) *grpc.Server { return grpc.NewServer(append(interceptors(app), limit)...) })

			large := strings.Repeat("x", 100)
			want := plain.call(t.Context(), t, bidi, large).Status
			require.Equal(t, codes.ResourceExhausted, want.Code())
			assert.Equal(t, want.String(), s.call(t.Context(), t, bidi, large).Status.String())
			assert.Equal(t, "RESOURCE_EXHAUSTED", s.Next(t).RPC.Code)
		})
	}
}
