// The service is an ordinary program with a fault behind each route. One line of it
// knows of stageline.
package main

import (
	"context"
	"flag"
	"log"
	"log/slog"
	"net/http"
	"os"

	"go.opentelemetry.io/contrib/instrumentation/google.golang.org/grpc/otelgrpc"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/test/causes/service/store"
)

var (
	addr       = flag.String("addr", "127.0.0.1:8080", "where to listen")
	database   = flag.String("database", "", "the URL of PostgreSQL")
	upstream   = flag.String("upstream", "", "the URL of a slow HTTP server")
	backend    = flag.String("backend", "", "the address of a slow gRPC server")
	slow       = flag.Duration("slow", 0, "how long a fault lasts")
	instrument = flag.Bool("instrument", false, "use otelpgx, otelsql, otelhttp and otelgrpc")
	goroutines = flag.Int("goroutines", 0, "how many idle goroutines to keep")
)

func main() {
	flag.Parse()
	slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, nil)))
	for range *goroutines {
		go func() { select {} }()
	}
	mux, err := routes(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	if err := stageline.ListenAndServe(*addr, mux); err != nil {
		log.Fatal(err)
	}
}

func routes(ctx context.Context) (*http.ServeMux, error) {
	s := &server{client: &http.Client{}}
	dial := []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}
	if *instrument {
		s.client.Transport = otelhttp.NewTransport(nil)
		dial = append(dial, grpc.WithStatsHandler(otelgrpc.NewClientHandler()))
	}
	conn, err := grpc.NewClient(*backend, dial...)
	if err != nil {
		return nil, err
	}
	s.backend = grpc_health_v1.NewHealthClient(conn)

	mux := http.NewServeMux()
	mux.Handle("/quick", handler(func(context.Context) error { return nil }))
	mux.Handle("/upstream", handler(s.fetchPrices))
	mux.Handle("/grpc", handler(s.askBackend))
	mux.Handle("/refresh", handler(s.refreshCache))
	mux.Handle("/mutex", handler(s.readCache))
	mux.Handle("/cpu", handler(renderReport))
	mux.Handle("/sleep", handler(backOff))
	mux.Handle("/channel", handler(awaitWorker))
	mux.Handle("/system", handler(runConverter))
	mux.Handle("/leave", handler(s.leaveGoroutines))
	mux.Handle("/background", handler(s.backOffBesideCall))
	mux.Handle("/open-body", handler(s.renderWithOpenBody))

	stores, err := store.Open(ctx, *database, 16, *instrument)
	if err != nil {
		return nil, err
	}
	small, err := store.Open(ctx, *database, 1, *instrument)
	if err != nil {
		return nil, err
	}
	for driver, db := range stores {
		p := &pages{db: db, small: small[driver]}
		mux.Handle("/"+driver+"/locked", handler(p.listEntries))
		mux.Handle("/"+driver+"/auth", p.authenticate(http.NotFoundHandler()))
		mux.Handle("/"+driver+"/no-context", handler(p.withoutContext))
		mux.Handle("/"+driver+"/n-plus-one", handler(p.listAuthors))
		mux.Handle("/"+driver+"/thousands", handler(p.countForEveryRow))
		mux.Handle("/"+driver+"/three-queries", handler(p.listEverything))
		mux.Handle("/"+driver+"/split", handler(p.twoQueries))
		mux.Handle("/"+driver+"/errgroup", handler(p.inParallel))
		mux.Handle("/"+driver+"/transaction", handler(p.backOffInTransaction))
		mux.Handle("/"+driver+"/hold", handler(p.holdConnection))
		mux.Handle("/"+driver+"/pool", handler(p.needConnection))
	}
	return mux, nil
}

type handler func(context.Context) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(r.Context()); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}
