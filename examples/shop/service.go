package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/inventory"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// service is what the shop and inventory have in common.
type service struct {
	tel      *exporters.Telemetry
	app      *lifecycle.Runner
	mux      *http.ServeMux
	server   *http.Server
	listener net.Listener
	url      string
}

func newService(ctx context.Context, name, addr string, opts ...exporters.Option) (*service, error) {
	tel, err := exporters.Setup(ctx, append(opts, exporters.ServiceName(name))...)
	if err != nil {
		return nil, err
	}
	// Opened here rather than by Serve, so that a port of 0 can be printed.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with -addr", err)
	}
	at := *listener.Addr().(*net.TCPAddr) //nolint:forcetypeassert // The network is "tcp".
	if at.IP.IsUnspecified() {
		at.IP = net.IPv4(127, 0, 0, 1)
	}
	mux := http.NewServeMux()
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	return &service{tel: tel, mux: mux, server: server, listener: listener, url: "http://" + at.String()}, nil
}

func (s *service) wire(modules ...lifecycle.Option) (err error) {
	if s.app, err = lifecycle.New(append(modules, lifecycle.Observe(s.tel))...); err != nil {
		return err
	}
	s.mux.Handle("GET /metrics", s.tel.MetricsHandler())
	s.mux.Handle("GET /healthz", httpline.Liveness())
	s.mux.Handle("GET /readyz", httpline.Readiness(s.app))
	return nil
}

func (s *service) serve(ctx context.Context) error {
	return httpline.Serve(ctx, s.app, s.server, httpline.Listener(s.listener), httpline.ShutdownDelay(*delay))
}

func newInventory(ctx context.Context, addr string, opts ...exporters.Option) (*service, error) {
	s, err := newService(ctx, "inventory", addr, opts...)
	if err == nil {
		err = s.wire(inventory.Service())
	}
	if err == nil {
		s.mux.Handle("/", httpline.Wrap(s.app, nil, httpline.ServerTiming(everyone)))
	}
	return s, err
}

func runInventory(ctx context.Context) error {
	s, err := newInventory(ctx, *addr)
	if err != nil {
		return err
	}
	fmt.Printf("  inventory  %s/\n", s.url)
	return errors.Join(s.serve(ctx), s.tel.Shutdown(ctx))
}

// startInventory does without httpline.Serve, which would stop at the same
// signal as the shop, while the shop's last requests still need it.
func startInventory(ctx context.Context) (url string, stop func() error, err error) {
	s, err := newInventory(ctx, "127.0.0.1:0", exporters.WithoutGlobals())
	if err != nil {
		return "", nil, err
	}
	go func() { _ = s.server.Serve(s.listener) }() // the shop shows a failure as "stock unknown"
	return s.url, func() error {
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		return errors.Join(s.server.Shutdown(ctx), s.tel.Shutdown(ctx))
	}, nil
}
