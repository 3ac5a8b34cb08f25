// Wrap assembles the parts of stageline by hand, for one handler and one command.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

var user = lifecycle.NewToken[string]("user")

func loadSession(ctx context.Context) error {
	return user.Set(ctx, httpline.Request(ctx).FormValue("name"))
}

func hello(w http.ResponseWriter, r *http.Request) {
	name, _ := user.Get(r.Context())
	w.Header().Set("Content-Type", "text/plain")
	_, _ = fmt.Fprintf(w, "hello, %s\n", name)
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	tel, err := exporters.Setup(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = tel.Shutdown(ctx) }()

	app, err := lifecycle.New(
		lifecycle.Observe(tel),
		lifecycle.On(lifecycle.StageResolveUserDeps, "session", loadSession),
		lifecycle.Budget(lifecycle.StageResolveUserDeps, 100*time.Millisecond),
	)
	if err != nil {
		return err
	}

	everyone := func(*http.Request) bool { return true }
	mux := http.NewServeMux()
	mux.Handle("GET /hello", httpline.Wrap(app, http.HandlerFunc(hello), httpline.ServerTiming(everyone)))
	mux.Handle("GET /metrics", tel.MetricsHandler())

	log.Print("try: curl -i 'http://127.0.0.1:8080/hello?name=Ada'")
	return httpline.Serve(ctx, app, &http.Server{Addr: "127.0.0.1:8080", Handler: mux, ReadHeaderTimeout: time.Minute})
}
