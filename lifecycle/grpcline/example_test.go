package grpcline_test

import (
	"context"
	"errors"
	"log"
	"net"
	"os/signal"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/grpcline"
)

func Example() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if err := serve(ctx); err != nil {
		log.Print(err)
	}
}

func serve(ctx context.Context) error {
	listener, err := net.Listen("tcp", "127.0.0.1:50051")
	if err != nil {
		return err
	}

	service, err := stageline.Start(ctx)
	if err != nil {
		return err
	}
	skip := grpcline.Skip(grpcline.HealthOrReflection)
	server := grpc.NewServer(
		grpc.ChainUnaryInterceptor(grpcline.UnaryServerInterceptor(service.Runner(), skip)),
		grpc.ChainStreamInterceptor(grpcline.StreamServerInterceptor(service.Runner(), skip)),
	)
	// Register your services here.
	context.AfterFunc(ctx, server.GracefulStop)
	return errors.Join(server.Serve(listener), service.Shutdown(ctx))
}

func Example_commands() {
	login := lifecycle.On(lifecycle.StageResolveUserDeps, "login", func(ctx context.Context) error {
		if len(metadata.ValueFromIncomingContext(ctx, "authorization")) == 0 {
			return status.Error(codes.Unauthenticated, "no token")
		}
		return grpc.SetHeader(ctx, metadata.Pairs("x-region", "eu"))
	})
	export := lifecycle.Budget(lifecycle.StageGeneratePage, time.Minute, lifecycle.ForPage("/shop.Orders/Export"))

	if _, err := lifecycle.New(login, export); err != nil {
		log.Print(err)
	}
}
