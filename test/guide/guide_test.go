// Package guide_test compiles the snippets of docs/guide.md.
package guide_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/exaring/otelpgx"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"google.golang.org/grpc"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace"
)

var mux, api = http.NewServeMux(), http.NewServeMux()

func requireLogin(next http.Handler) http.Handler { return next }

func withRequestID(next http.Handler) http.Handler { return next }

func lookUp(session string) string { return "the owner of " + session }

func Example_budgets() {
	budgets := stageline.Modules(
		lifecycle.Budget(lifecycle.StageGeneratePage, 200*time.Millisecond),
		lifecycle.Budget(lifecycle.StageGeneratePage, time.Minute, lifecycle.ForPage("GET /export/")),
	)
	err := stageline.ListenAndServe("127.0.0.1:8080", mux, budgets)
	log.Print(err)
}

func Example_middleware() {
	mux.Handle("/v1/", http.StripPrefix("/v1", requireLogin(httpline.Routes(api))))
	handler := withRequestID(httpline.Routes(mux))
	handler = httpline.Timed("auth", requireLogin)(handler)
	log.Print(stageline.ListenAndServe("127.0.0.1:8080", handler))
}

func Example_libraries() {
	const dsn = "postgres://127.0.0.1/orders"
	poolConfig, _ := pgxpool.ParseConfig(dsn)

	db, err := otelsql.Open("pgx", dsn)                           // database/sql
	poolConfig.ConnConfig.Tracer = otelpgx.NewTracer()            // pgx
	client := &http.Client{Transport: otelhttp.NewTransport(nil)} // net/http
	traced := grpc.WithStatsHandler(otelgrpc.NewClientHandler())  // gRPC

	log.Print(db, err, client, traced)
}

func Example_parts() {
	assemble := func(srv *http.Server, sampler sdktrace.Sampler, exporter sdktrace.SpanExporter, registry *prometheus.Registry) error {
		provider := exporters.NewTracerProvider(sampler, sdktrace.WithBatcher(exporter)) // was sdktrace.NewTracerProvider
		series, err := metrics.New(registry)
		if err != nil {
			return err
		}
		causes, err := stacks.New()
		if err != nil {
			return err
		}
		defer causes.Shutdown()
		app, err := lifecycle.New(lifecycle.Observe(trace.New(provider), series, causes))
		if err != nil {
			return err
		}
		srv.Handler = httpline.Wrap(app, mux)
		return srv.ListenAndServe()
	}
	srv := &http.Server{Addr: "127.0.0.1:8080", ReadHeaderTimeout: time.Minute}
	log.Print(assemble(srv, sdktrace.TraceIDRatioBased(0.01), tracetest.NewNoopExporter(), prometheus.NewRegistry()))
}

func Example_commands() {
	user := lifecycle.NewToken[string]("user")

	login := lifecycle.On(lifecycle.StageResolveUserDeps, "login", func(ctx context.Context) error {
		r := httpline.Request(ctx)
		if r.URL.Path == "/login" {
			return nil
		}
		cookie, err := r.Cookie("session")
		if err != nil {
			return httpline.Deny(http.RedirectHandler("/login", http.StatusSeeOther))
		}
		return user.Set(ctx, lookUp(cookie.Value))
	})
	mux.HandleFunc("GET /account", func(w http.ResponseWriter, r *http.Request) {
		name, _ := user.Get(r.Context())
		_, _ = fmt.Fprintln(w, "hello,", name)
	})

	err := stageline.ListenAndServe("127.0.0.1:8080", mux, stageline.Modules(login))
	log.Print(err)
}
