// Command troubled calls itself until it is killed, and has the troubles that the
// shop lacks: gRPC calls that fail, clean-ups that fail, and a stuck clear backlog.
package main

import (
	"context"
	"errors"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/grpcline"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
)

const (
	interval = 500 * time.Millisecond
	// backlogLimit is the default limit of the clear backlog.
	backlogLimit = 4096
)

func main() { log.Fatal(run(context.Background())) }

func run(ctx context.Context) error {
	service, err := stageline.Start(ctx,
		stageline.ExporterOptions(exporters.MetricsOptions(metrics.StandardHTTPDuration())),
		stageline.Modules(lifecycle.On(lifecycle.StageResolveUserDeps, "open", func(ctx context.Context) error {
			return lifecycle.Cleanup(ctx, func(context.Context) error { return errors.New("cannot close") })
		})))
	if err != nil {
		return err
	}
	if err := fillBacklog(service); err != nil {
		return err
	}

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := grpc.NewServer(grpc.UnaryInterceptor(grpcline.UnaryServerInterceptor(service.Runner())))
	grpc_health_v1.RegisterHealthServer(server, grpc_health_v1.UnimplementedHealthServer{})
	go func() { log.Fatal(server.Serve(listener)) }()
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	for range time.Tick(interval) {
		_, _ = grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{})
	}
	return nil
}

// fillBacklog uses a Runner and a line of its own, so that the gRPC calls get through.
func fillBacklog(service *stageline.Service) error {
	const line lifecycle.Line = "uploads"
	runner, err := lifecycle.New(lifecycle.Observe(service.Telemetry()), lifecycle.Define(line, lifecycle.StageClear),
		lifecycle.On(lifecycle.StageClear, "audit", func(context.Context) error { select {} }))
	if err != nil {
		return err
	}
	choose := httpline.ChooseLine(func(*http.Request) lifecycle.Line { return line })
	send := func(opts ...httpline.Option) {
		httpline.Wrap(runner, http.NotFoundHandler(), append(opts, choose)...).
			ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
	}
	for range backlogLimit {
		send()
	}
	go send(httpline.MaxPendingClear(1)) // It waits for ever.
	go func() {
		for range time.Tick(interval) {
			send()
		}
	}()
	return nil
}
