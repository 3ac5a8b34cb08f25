package grpcline_test

import (
	"context"
	"fmt"
	"go/build"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/grpcline"
)

// The package shows that the public API is enough to write a transport.
func TestItImportsNothingInternal(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	require.NoError(t, err)
	require.Contains(t, pkg.Imports, "github.com/stageline/stageline/lifecycle")
	for _, path := range pkg.Imports {
		assert.NotContains(t, path, "/internal")
	}
}

func TestANilRunnerIsNamed(t *testing.T) {
	assert.PanicsWithValue(t, "stageline: a gRPC interceptor needs a Runner, and got nil; check the error of lifecycle.New",
		func() { grpcline.UnaryServerInterceptor(nil) })
}

func TestAMethodsPanicIsRecordedAndGoesOnUpward(t *testing.T) {
	recovered := func(err *error) { *err = status.Error(codes.Internal, fmt.Sprint(recover())) }
	s := newSiteWith(t, func(context.Context, exchange) error { panic("boom") }, func(app *lifecycle.Runner) *grpc.Server {
		return grpc.NewServer(append(interceptors(app),
			grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (_ any, err error) {
				defer recovered(&err)
				return next(ctx, req)
			}),
			grpc.StreamInterceptor(func(srv any, ss grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) (err error) {
				defer recovered(&err)
				return next(srv, ss)
			}))...)
	}, lifecycle.On(lifecycle.StageClear, "audit", testkit.Nothing))
	eachKind(t, func(t *testing.T, kind grpc.StreamDesc) {
		assert.Equal(t, "boom", s.call(t.Context(), t, kind, "").Status.Message())
		rec := s.Next(t)
		assert.Equal(t, map[string]string{"handler": "panic", "audit": "ok"}, testkit.Outcomes(rec))
		assert.Equal(t, "INTERNAL", rec.RPC.Code)
		assert.True(t, rec.ServerFault)
	})
}

// waiters return sites in which a command or the method waits for the caller to
// give up, and then reports that as a client of another service would.
func waiters(t *testing.T, entered chan<- struct{}) map[string]*site {
	wait := func(ctx context.Context) error {
		entered <- struct{}{}
		return status.FromContextError(testkit.Hang(ctx)).Err()
	}
	return map[string]*site{
		"command": newSite(t, echo, lifecycle.On(userDeps, "wait", wait)),
		"method":  newSite(t, func(ctx context.Context, _ exchange) error { return wait(ctx) }),
		"method with an error of its own": newSite(t, func(ctx context.Context, _ exchange) error {
			return status.Errorf(codes.Internal, "query: %v", wait(ctx))
		}),
	}
}

func TestACallerThatLeavesIsNoFailure(t *testing.T) {
	log, entered := testkit.CaptureLog(t), make(chan struct{})
	for name, s := range waiters(t, entered) {
		for _, kind := range kinds {
			ctx, leave := context.WithTimeout(t.Context(), time.Hour)
			go func() { <-entered; leave() }()
			assert.Equal(t, codes.Canceled, s.call(ctx, t, kind, "").Status.Code())
			rec := s.Next(t)
			assert.Equal(t, "CANCELLED", rec.RPC.Code, name)
			assert.Equal(t, lifecycle.OutcomeCanceled, rec.Outcome, name)
			assert.False(t, rec.ServerFault, name)
		}
	}
	assert.Empty(t, log.String())
}

func TestTheCallersDeadlineIsContinued(t *testing.T) {
	for name, s := range waiters(t, make(chan struct{}, 3*len(kinds))) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, kind := range []grpc.StreamDesc{unary, bidi} {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				// The client's own timer races with the method's answer, so its code may be either.
				assert.Error(t, s.call(ctx, t, kind, "").Status.Err())
				cancel()
				rec := s.Next(t)
				assert.Equal(t, "DEADLINE_EXCEEDED", rec.RPC.Code)
				if name != "command" { // which may see the client's cancellation arrive first
					assert.Equal(t, lifecycle.OutcomeTimeout, rec.Outcome)
				}
				assert.True(t, rec.ServerFault)
			}
		})
	}
}

func TestADurationIsTheServersTime(t *testing.T) {
	const pause = 100 * time.Millisecond
	// leftOut cannot shrink on a slow machine, as a bound on the duration itself would.
	leftOut := func(rec *lifecycle.Record) time.Duration { return rec.End - rec.Duration }
	workAroundReply := func(_ context.Context, x exchange) error {
		time.Sleep(pause)
		defer time.Sleep(pause)
		return x.send("reply")
	}
	eachKind(t, func(t *testing.T, kind grpc.StreamDesc) {
		s := newSite(t, workAroundReply)
		s.call(t.Context(), t, kind, "")
		if rec := s.Next(t); kind.ServerStreams {
			assert.GreaterOrEqual(t, rec.Duration, pause)
			assert.GreaterOrEqual(t, leftOut(rec), pause, "a stream counts up to its first message")
		} else {
			assert.GreaterOrEqual(t, rec.Duration, 2*pause)
		}
	})
	t.Run("a slow client", func(t *testing.T) {
		s := newSite(t, func(ctx context.Context, x exchange) error {
			_ = grpc.SendHeader(ctx, nil)
			return echo(ctx, x)
		})
		cs := s.open(t.Context(), t, clientStream)
		_, _ = cs.Header()
		time.Sleep(5 * pause)
		require.NoError(t, cs.SendMsg(wrapperspb.String("late")))
		assert.Equal(t, []string{"late"}, finish(cs).Replies)
		assert.GreaterOrEqual(t, leftOut(s.Next(t)), pause)
	})
}

func TestPageBudgetsAndActionsApplyToMethods(t *testing.T) {
	s := newSite(t, echo, lifecycle.Budget(lifecycle.StageGeneratePage, time.Hour, lifecycle.ForPage("/test.Kinds/Bidi")),
		lifecycle.Action("POST /test.Kinds/{method}", "load", func(ctx context.Context) error {
			if name := lifecycle.Param(ctx, "method"); name == "Unary" {
				return status.Error(codes.NotFound, name)
			}
			return nil
		}))
	assert.Equal(t, "Unary", s.call(t.Context(), t, unary, "").Status.Message())
	assert.Equal(t, 500*time.Millisecond, s.Next(t).Stages[1].Budget)
	s.call(t.Context(), t, bidi, "")
	assert.Equal(t, time.Hour, s.Next(t).Stages[1].Budget)
}

func TestUnknownMethodsShareOneName(t *testing.T) {
	s := newSiteWith(t, echo, func(app *lifecycle.Runner) *grpc.Server {
		return grpc.NewServer(append(interceptors(app), grpc.UnknownServiceHandler(streamHandler(echo)))...)
	})
	for i := range 3 {
		assert.Equal(t, []string{"hello"}, s.call(t.Context(), t, grpc.StreamDesc{StreamName: fmt.Sprint("Made", i)}, "hello").Replies)
		rec := s.Next(t)
		assert.Equal(t, &lifecycle.RPCRecord{Method: "_OTHER", Code: "OK"}, rec.RPC)
		assert.Equal(t, "_OTHER", rec.Route)
	}
}

func TestHealthChecksAndReflectionCanBeSkipped(t *testing.T) {
	s := newSiteWith(t, echo, func(app *lifecycle.Runner) *grpc.Server {
		srv := grpc.NewServer(interceptors(app, grpcline.Skip(grpcline.HealthOrReflection))...)
		grpc_health_v1.RegisterHealthServer(srv, health.NewServer())
		reflection.Register(srv)
		return srv
	}, lifecycle.On(userDeps, "login", testkit.Fail(status.Error(codes.Unauthenticated, "who"))))

	_, err := grpc_health_v1.NewHealthClient(s).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	require.NoError(t, err)
	info, err := grpc_reflection_v1.NewServerReflectionClient(s).ServerReflectionInfo(t.Context())
	require.NoError(t, err)
	assert.Nil(t, finish(info).Status)
	assert.Equal(t, codes.Unauthenticated, s.call(t.Context(), t, unary, "").Status.Code())
	assert.Equal(t, "test.Kinds/Unary", s.Next(t).Route, "the first run")

	for _, name := range []string{"", "/", "/grpc.health.v1.Health/x/Check", "/grpc.health.v1.HealthAdmin/Set", "/my/grpc.health.v1.Health/Check"} {
		assert.False(t, grpcline.HealthOrReflection(t.Context(), name), name)
	}
}

func TestChooseLine(t *testing.T) {
	log := testkit.CaptureLog(t)
	choose := grpcline.ChooseLine(func(_ context.Context, name string) lifecycle.Line {
		return map[string]lifecycle.Line{"Bidi": "feed", "ClientStream": "missing"}[strings.TrimPrefix(name, "/test.Kinds/")]
	})
	s := newSiteWith(t, echo, func(app *lifecycle.Runner) *grpc.Server { return grpc.NewServer(interceptors(app, choose)...) },
		lifecycle.Define("feed", userDeps))
	s.call(t.Context(), t, unary, "")
	assert.Equal(t, lifecycle.LineCustomer, s.Next(t).Line)
	assert.Equal(t, []string{"hello"}, s.call(t.Context(), t, bidi, "hello").Replies)
	assert.Equal(t, lifecycle.Line("feed"), s.Next(t).Line)
	assert.Equal(t, codes.Internal, s.call(t.Context(), t, clientStream, "").Status.Code())
	assert.Contains(t, log.String(), `there is no line \"missing\"`)
}
