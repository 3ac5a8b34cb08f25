package grpcline_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

const userDeps = lifecycle.StageResolveUserDeps

func TestCommandsReadMetadataAndSetHeadersAndTrailers(t *testing.T) {
	user := lifecycle.NewToken[string]("user")
	s := newSite(t, func(ctx context.Context, x exchange) error {
		name, err := user.Get(ctx)
		return errors.Join(err, x.send("hello "+name))
	},
		lifecycle.On(userDeps, "session", func(ctx context.Context) error {
			return errors.Join(user.Set(ctx, metadata.ValueFromIncomingContext(ctx, "user")[0]), grpc.SetHeader(ctx, metadata.Pairs("by", "session")))
		}),
		lifecycle.On(userDeps, "quota", func(ctx context.Context) error {
			name, _ := grpc.Method(ctx)
			return errors.Join(grpc.SetHeader(ctx, metadata.Pairs("by", "quota")), grpc.SetTrailer(ctx, metadata.Pairs("charged", name)))
		}))
	eachKind(t, func(t *testing.T, kind grpc.StreamDesc) {
		got := s.call(metadata.AppendToOutgoingContext(t.Context(), "user", "ada"), t, kind, "")
		assert.Equal(t, []string{"hello ada"}, got.Replies)
		assert.ElementsMatch(t, []string{"session", "quota"}, got.Header["by"])
		assert.Equal(t, []string{"/test.Kinds/" + kind.StreamName}, got.Trailer["charged"])
		rec := s.Next(t)
		assert.Equal(t, "test.Kinds/"+kind.StreamName, rec.Route)
		assert.Equal(t, map[string]string{"session": "ok", "quota": "ok", "handler": "ok"}, testkit.Outcomes(rec))
	})
}

func TestOnlyTheServersFaultIsAFailure(t *testing.T) {
	testkit.CaptureLog(t)
	faults := []codes.Code{codes.Unknown, codes.DeadlineExceeded, codes.Unimplemented, codes.Internal, codes.Unavailable, codes.DataLoss, 99}
	for _, c := range []codes.Code{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 99} {
		want, err := status.New(c, "no").WithDetails(wrapperspb.String("detail"))
		require.NoError(t, err)
		for from, s := range map[string]*site{
			"a command":  newSite(t, echo, lifecycle.On(userDeps, "check", testkit.Fail(fmt.Errorf("secret: %w", want.Err())))),
			"the method": newSite(t, func(context.Context, exchange) error { return want.Err() }),
		} {
			for _, kind := range kinds {
				what := fmt.Sprintf("%v from %s, %s", c, from, kind.StreamName)
				got := s.call(t.Context(), t, kind, "hello")
				assert.Equal(t, want.Proto().String(), got.Status.Proto().String(), what)
				assert.Empty(t, got.Replies, what)
				rec := s.Next(t)
				assert.Equal(t, slices.Contains(faults, c), rec.Failed(), what)
				assert.Equal(t, slices.Contains(faults, c), rec.ServerFault, what)
				if c == 99 {
					assert.Equal(t, "UNKNOWN", rec.RPC.Code)
				}
			}
		}
	}
}

// oddError has a status that it should not have.
type oddError struct{ status *status.Status }

func (*oddError) Error() string                { return "secret" }
func (e *oddError) GRPCStatus() *status.Status { return e.status }

func TestAnyOtherFailureIsInternalAndOnlyTheLogSaysWhy(t *testing.T) {
	for name, command := range map[string]lifecycle.Option{
		"an error":          lifecycle.On(userDeps, "check", testkit.Fail(errors.New("secret"))),
		"a panic":           lifecycle.On(userDeps, "check", func(context.Context) error { panic(status.Error(codes.NotFound, "secret")) }),
		"a timeout":         lifecycle.On(userDeps, "check", testkit.Hang, lifecycle.Timeout(time.Millisecond)),
		"a status of OK":    lifecycle.On(userDeps, "check", testkit.Fail(&oddError{status.New(codes.OK, "secret")})),
		"a nil status":      lifecycle.On(userDeps, "check", testkit.Fail(&oddError{})),
		"a nil pointer":     lifecycle.On(userDeps, "check", testkit.Fail((*oddError)(nil))),
		"a context's error": lifecycle.On(userDeps, "check", testkit.Fail(context.Canceled)),
		"a nested overload": lifecycle.On(userDeps, "check", testkit.Fail(lifecycle.ErrOverloaded)),
	} {
		for _, kind := range kinds {
			t.Run(name+", "+kind.StreamName, func(t *testing.T) {
				log := testkit.CaptureLog(t)
				s := newSite(t, echo, command)
				got := s.call(t.Context(), t, kind, "hello")
				assert.Equal(t, "rpc error: code = Internal desc = internal error", got.Status.String())
				assert.Empty(t, got.Replies)

				rec := s.Next(t)
				assert.Equal(t, "INTERNAL", rec.RPC.Code)
				assert.True(t, rec.Failed() && rec.ServerFault)
				assert.NotContains(t, testkit.Outcomes(rec), "handler")
				require.Len(t, log.Lines(), 1)
				assert.Subset(t, log.Lines()[0], map[string]string{"command": "check", "method": rec.RPC.Method, "error": rec.Err.Error()})
			})
		}
	}
}

func TestAnOptionalCommandCannotRefuse(t *testing.T) {
	s := newSite(t, echo, lifecycle.On(userDeps, "avatar", testkit.Fail(status.Error(codes.NotFound, "none")), lifecycle.Optional()))
	assert.Equal(t, []string{"hello"}, s.call(t.Context(), t, unary, "hello").Replies)
	assert.Equal(t, map[string]string{"avatar": "error", "handler": "ok"}, testkit.Outcomes(s.Next(t)))
}

func TestARefusalOfAccessWinsItsStage(t *testing.T) {
	var commands []lifecycle.Option
	for _, c := range []codes.Code{codes.NotFound, codes.PermissionDenied, codes.Unauthenticated} {
		commands = append(commands, lifecycle.On(userDeps, c.String(), testkit.Fail(status.Error(c, "no"))))
		assert.Equal(t, c, newSite(t, echo, commands...).call(t.Context(), t, unary, "").Status.Code())
	}
}

func TestACommandThatASiblingCancelsIsRecordedSo(t *testing.T) {
	testkit.CaptureLog(t)
	s := newSite(t, echo, lifecycle.On(userDeps, "broken", testkit.Fail(errors.New("broken"))),
		lifecycle.On(userDeps, "client", func(ctx context.Context) error { return status.FromContextError(testkit.Hang(ctx)).Err() }))
	assert.Equal(t, codes.Internal, s.call(t.Context(), t, unary, "").Status.Code())
	assert.Equal(t, map[string]string{"broken": "error", "client": "canceled"}, testkit.Outcomes(s.Next(t)))
}

func TestAnAbortGivesItsStatus(t *testing.T) {
	s := newSite(t, echo, lifecycle.On(userDeps, "limit", func(ctx context.Context) error {
		lifecycle.Current(ctx).Abort(status.Error(codes.ResourceExhausted, "later"))
		return nil
	}))
	assert.Equal(t, "rpc error: code = ResourceExhausted desc = later", s.call(t.Context(), t, unary, "").Status.String())
	assert.Equal(t, lifecycle.OutcomeCanceled, s.Next(t).Outcome)
}

func TestAStageAfterTheMethodCanStillFailTheCall(t *testing.T) {
	commit := []lifecycle.Option{
		lifecycle.InsertAfter(lifecycle.StageGeneratePage, "commit"), lifecycle.On("commit", "commit", testkit.Fail(status.Error(codes.Aborted, "conflict"))),
	}
	got := newSite(t, echo, commit...).call(t.Context(), t, unary, "hello")
	assert.Equal(t, codes.Aborted, got.Status.Code())
	assert.Empty(t, got.Replies)

	missing := func(context.Context, exchange) error { return status.Error(codes.NotFound, "none") }
	assert.Equal(t, codes.NotFound, newSite(t, missing, commit...).call(t.Context(), t, unary, "").Status.Code())
}

func TestClearFollowsTheReplyAndOutlivesTheCaller(t *testing.T) {
	opened := lifecycle.NewToken[context.Context]("transaction")
	eachKind(t, func(t *testing.T, kind grpc.StreamDesc) {
		release := make(chan struct{})
		s := newSite(t, echo,
			lifecycle.On(userDeps, "begin", func(ctx context.Context) error { return opened.Set(ctx, ctx) }),
			lifecycle.On(lifecycle.StageClear, "commit", func(ctx context.Context) error {
				<-release
				tx, err := opened.Get(ctx)
				return errors.Join(err, tx.Err(), ctx.Err())
			}))
		assert.Equal(t, []string{"hello"}, s.call(t.Context(), t, kind, "hello").Replies)
		require.NoError(t, s.Close())
		close(release)
		assert.Equal(t, "ok", testkit.Outcomes(s.Next(t))["commit"])
	})
}

func TestAStreamsFirstMessageCommitsTheRun(t *testing.T) {
	var commandCtx context.Context
	s := newSite(t, func(ctx context.Context, x exchange) error {
		_ = x.send("saved")
		<-ctx.Done()
		return commandCtx.Err()
	}, lifecycle.On(userDeps, "begin", func(ctx context.Context) error { commandCtx = ctx; return nil }),
		lifecycle.On(lifecycle.StageClear, "commit", func(context.Context) error { return commandCtx.Err() }))
	ctx, leave := context.WithCancel(t.Context())
	require.NoError(t, s.open(ctx, t, bidi).RecvMsg(new(wrapperspb.StringValue)))
	leave()
	assert.Equal(t, map[string]string{"begin": "ok", "handler": "canceled", "commit": "ok"}, testkit.Outcomes(s.Next(t)))
}

func TestStuckClearWorkMakesTheServerUnavailable(t *testing.T) {
	testkit.CaptureLog(t)
	release := make(chan struct{})
	s := newSite(t, echo, lifecycle.On(lifecycle.StageClear, "audit", func(context.Context) error { <-release; return nil }))
	defer close(release)
	for range 4096 {
		require.Nil(t, s.call(t.Context(), t, unary, "").Status)
	}
	assert.Equal(t, codes.Unavailable, s.call(t.Context(), t, unary, "").Status.Code())
	rec := s.Next(t)
	assert.Equal(t, "UNAVAILABLE", rec.RPC.Code)
	assert.ErrorIs(t, rec.Err, lifecycle.ErrOverloaded)
}
