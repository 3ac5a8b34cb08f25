// Shop is a small shop made of modules that do not know each other. It calls a
// second service, inventory, which it also runs unless it is told where one is.
// Its /orders page is a plain handler, to show what a service without modules gets.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/audit"
	"github.com/stageline/stageline/examples/shop/internal/catalog"
	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/examples/shop/internal/inventory"
	"github.com/stageline/stageline/examples/shop/internal/orders"
	"github.com/stageline/stageline/examples/shop/internal/pages"
	"github.com/stageline/stageline/examples/shop/internal/recommendations"
	"github.com/stageline/stageline/examples/shop/internal/region"
	"github.com/stageline/stageline/examples/shop/internal/session"
	"github.com/stageline/stageline/examples/shop/internal/traffic"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace/viewer"
)

var (
	addr          = flag.String("addr", "127.0.0.1:8080", "the address to serve on")
	withTraffic   = flag.Bool("traffic", false, "send the shop five requests a second")
	inventoryURL  = flag.String("inventory", "", "the `URL` of an inventory service to use, rather than starting one")
	onlyInventory = flag.Bool("only-inventory", false, "serve the inventory service on -addr, and no shop")
	jaegerURL     = flag.String("jaeger", "", "the `URL` of Jaeger's UI, for links from the viewer")
	openViewer    = flag.Bool("open-viewer", false, "show the viewer to every client, not to loopback alone")
	delay         = flag.Duration("shutdown-delay", 0, "how long to keep serving after readiness has begun to fail")
)

func main() {
	flag.Parse()
	slog.SetDefault(slog.New(exporters.LogHandler(slog.NewTextHandler(os.Stderr, nil))))
	run := runShop
	if *onlyInventory {
		run = runInventory
	}
	if err := run(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func everyone(*http.Request) bool { return true }

func runShop(ctx context.Context) (err error) {
	shop, err := newService(ctx, "shop", *addr)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, shop.tel.Shutdown(ctx)) }()

	stockURL := strings.TrimSuffix(*inventoryURL, "/")
	if stockURL == "" {
		var stop func() error
		if stockURL, stop, err = startInventory(ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, stop()) }()
	}

	sampler, err := newSampler(shop.tel)
	if err != nil {
		return err
	}
	defer sampler.Shutdown()

	board := new(faults.Board)
	view := newViewer()
	err = shop.wire(
		lifecycle.Observe(view, sampler),
		session.Module(board),
		region.Module(board),
		pages.Module(),
		catalog.Module(board),
		inventory.Client(stockURL, shop.tel.Propagator()),
		recommendations.Module(board),
		audit.Module(board),
		lifecycle.Budget(lifecycle.StageResolveUserDeps, 200*time.Millisecond),
		lifecycle.Budget(lifecycle.StageResolvePageDeps, 300*time.Millisecond),
	)
	if err != nil {
		return err
	}

	// A Runner with no commands, as a service has that has changed only one line.
	plain, err := lifecycle.New(lifecycle.Observe(shop.tel, view, sampler))
	if err != nil {
		return err
	}
	book := &orders.Book{Inventory: stockURL, Client: &http.Client{Transport: &http.Transport{}, Timeout: 5 * time.Second}}
	defer book.Client.CloseIdleConnections()
	shop.mux.Handle("/orders", httpline.Wrap(plain, book.Handler(), httpline.ServerTiming(everyone)))

	site := pages.Site{Board: board}
	shop.mux.Handle("/", httpline.Wrap(shop.app, site.Handler(), httpline.ServerTiming(everyone), httpline.OnError(site.Error)))
	shop.mux.Handle("/faults", http.NewCrossOriginProtection().Handler(http.HandlerFunc(site.Faults)))
	shop.mux.Handle("/debug/lifecycle/", view)
	shop.server.RegisterOnShutdown(board.Mend) // or a stuck request would hold up the exit

	if *withTraffic {
		var visitors sync.WaitGroup
		defer visitors.Wait()
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		visitors.Go(func() { traffic.Send(ctx, shop.url) })
	}
	fmt.Printf("  shop     %s/\n  orders   %[1]s/orders\n  viewer   %[1]s/debug/lifecycle/\n  metrics  %[1]s/metrics\n  timings  curl -si %[1]s/products/1 | grep -i server-timing\n", shop.url)
	return shop.serve(ctx)
}

// newSampler names the causes of slow requests. A real service needs no
// stacks.Application: here it keeps the stand-ins for libraries, faults and fakedb,
// from counting as the shop's own code.
func newSampler(tel *exporters.Telemetry) (*stacks.Sampler, error) {
	var own []string
	for _, name := range []string{"audit", "catalog", "inventory", "orders", "pages", "recommendations", "region", "session"} {
		own = append(own, "github.com/stageline/stageline/examples/shop/internal/"+name)
	}
	return stacks.New(stacks.Application(own...), stacks.Registry(tel.Registry()))
}

func newViewer() *viewer.Viewer {
	opts := []viewer.Option{viewer.Allow(viewer.Loopback)}
	if *openViewer {
		opts = []viewer.Option{viewer.Allow(everyone)}
	}
	if *jaegerURL != "" {
		opts = append(opts, viewer.Jaeger(*jaegerURL))
	}
	return viewer.New(opts...)
}
