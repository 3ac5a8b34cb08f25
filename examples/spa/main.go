//go:build !js

// Spa serves a small site whose modules run on the server and, compiled to
// WebAssembly, in the browser. Start it from the checkout:
//
//	go run ./examples/spa
//	go run ./examples/spa -mode after
package main

import (
	"context"
	_ "embed"
	"errors"
	"flag"
	"fmt"
	"html/template"
	"log"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/stageline/stageline/examples/spa/internal/site"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/lifecycle/spa"
	"github.com/stageline/stageline/lifecycle/spa/spareport"
)

//go:embed page.html
var pageHTML string

var page = template.Must(template.New("page").Parse(pageHTML))

func main() {
	addr := flag.String("addr", "127.0.0.1:8090", "the `address` to listen on")
	mode := flag.String("mode", string(spa.ModeBefore), `when page actions run: "before" or "after" the page is shown`)
	flag.Parse()
	if err := run(context.Background(), *addr, spa.Mode(*mode)); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, addr string, mode spa.Mode) (err error) {
	if mode != spa.ModeBefore && mode != spa.ModeAfter {
		return fmt.Errorf("there is no mode %q; use %q or %q", mode, spa.ModeBefore, spa.ModeAfter)
	}
	fmt.Println("Building the WebAssembly client...")
	wasm, loader, err := buildClient(ctx)
	if err != nil {
		return err
	}
	tel, err := exporters.Setup(ctx, exporters.ServiceName("spa"))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, tel.Shutdown(ctx)) }()

	noScreen := func(context.Context) error { return nil }
	app, err := lifecycle.New(append(site.Modules(cookies, noScreen), lifecycle.Observe(tel))...)
	if err != nil {
		return err
	}
	pages := httpline.Wrap(app, render(mode), httpline.OnError(answerError),
		httpline.ServerTiming(func(*http.Request) bool { return true }))

	mux := http.NewServeMux()
	for _, pattern := range []string{"GET /{$}", "GET /products/{id}", "GET /slow"} {
		mux.Handle(pattern, pages)
	}
	mux.Handle(site.ReportPath, spareport.Handler(app, spareport.Steps(site.StepLookUp)))
	mux.Handle("GET /metrics", tel.MetricsHandler())
	mux.Handle("GET /client.wasm", file("application/wasm", wasm))
	mux.Handle("GET /wasm_exec.js", file("text/javascript", loader))

	l, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	fmt.Printf("  site     http://%s/\n  metrics  http://%[1]s/metrics (look for line=\"browser:spa\")\n", l.Addr())
	fmt.Printf("Page actions run in mode %q. Set OTEL_EXPORTER_OTLP_ENDPOINT to send spans.\n", mode)
	return httpline.Serve(ctx, app, &http.Server{Handler: mux, ReadTimeout: 10 * time.Second}, httpline.Listener(l))
}

func cookies(ctx context.Context) (string, error) {
	return strings.Join(httpline.Request(ctx).Header.Values("Cookie"), "; "), nil
}

func render(mode spa.Mode) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		inside, err := site.Render(r.Context())
		if err != nil {
			answerError(w, r, err)
			return
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = page.Execute(w, struct {
			Mode spa.Mode
			Main template.HTML
		}{mode, template.HTML(inside)}) //nolint:gosec // Render escapes what it puts in.
	}
}

func answerError(w http.ResponseWriter, _ *http.Request, err error) {
	if errors.Is(err, site.ErrNoProduct) {
		http.Error(w, "There is no such product.", http.StatusNotFound)
		return
	}
	log.Print(err)
	http.Error(w, "Something went wrong.", http.StatusInternalServerError)
}
