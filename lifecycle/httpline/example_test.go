package httpline_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func Example() {
	requireLogin := func(ctx context.Context) error {
		if _, err := httpline.Request(ctx).Cookie("session"); err != nil {
			return httpline.Deny(http.RedirectHandler("/login", http.StatusSeeOther))
		}
		return httpline.SetHeader(ctx, "Cache-Control", "private")
	}
	app, err := lifecycle.New(lifecycle.On(lifecycle.StageResolveUserDeps, "login", requireLogin))
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	handler := httpline.Wrap(app, mux, httpline.Skip(func(r *http.Request) bool {
		return r.URL.Path == "/login"
	}))

	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/account", nil))
	fmt.Println(w.Code, w.Header().Get("Location"))
	// Output: 303 /login
}

func ExampleWrap_steps() {
	var report strings.Builder
	query := func(context.Context) error { report.WriteString("3 orders"); return nil }

	orders := func(w http.ResponseWriter, r *http.Request) {
		if err := lifecycle.Step(r.Context(), "query", query); err != nil {
			http.Error(w, "try again later", http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprint(w, report.String())
	}
	app, err := lifecycle.New(
		lifecycle.Budget(lifecycle.StageGeneratePage, 200*time.Millisecond),
		lifecycle.Budget(lifecycle.StageGeneratePage, time.Minute, lifecycle.ForPage("GET /export/")),
		lifecycle.Budget(lifecycle.StageGeneratePage, lifecycle.NoBudget, lifecycle.ForPage("/poll")),
	)
	if err != nil {
		log.Fatal(err)
	}

	w := httptest.NewRecorder()
	httpline.Wrap(app, http.HandlerFunc(orders)).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/orders", nil))
	fmt.Println(w.Body)
	// Output: 3 orders
}

func ExampleServe() {
	ctx, pages := context.Background(), http.NewServeMux()
	app, err := lifecycle.New()
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.Handle("/", httpline.Wrap(app, pages))
	mux.Handle("GET /healthz", httpline.Liveness())
	mux.Handle("GET /readyz", httpline.Readiness(app))

	srv := &http.Server{Addr: "127.0.0.1:8080", Handler: mux, ReadHeaderTimeout: time.Minute}
	err = httpline.Serve(ctx, app, srv, httpline.ShutdownDelay(2*time.Second))
	log.Print(err)
}
