package stageline

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/stageline/stageline/lifecycle/httpline"
)

const (
	hostVariable = "OTEL_EXPORTER_PROMETHEUS_HOST"
	portVariable = "OTEL_EXPORTER_PROMETHEUS_PORT"
	defaultHost  = "localhost"
	defaultPort  = "9464"

	viewerPath = "/debug/lifecycle/"
)

// newHandler returns what the second listener serves.
func (s *Service) newHandler(view http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metricsHandler(s.telemetry.Registry()))
	mux.Handle("GET /healthz", httpline.Liveness())
	mux.Handle("GET /readyz", httpline.Readiness(s.runner))
	mux.Handle(viewerPath, view)
	mux.Handle("GET /{$}", http.RedirectHandler(viewerPath, http.StatusFound))
	return mux
}

// listener is the second listener, with its server.
type listener struct {
	server *http.Server
	done   chan struct{}
}

// listen serves h at the address that the environment gives, and logs that address.
func listen(ctx context.Context, h http.Handler, serviceAddr string) (*listener, error) {
	port, err := openPort(ctx, serviceAddr)
	if err != nil {
		return nil, err
	}
	l := &listener{
		server: &http.Server{Handler: h, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute},
		done:   make(chan struct{}),
	}
	go func() {
		defer close(l.done)
		if err := l.server.Serve(port); !errors.Is(err, http.ErrServerClosed) {
			slog.Error("stageline: metrics, probes and the viewer are no longer served", "error", err)
		}
	}()
	slog.Info("stageline: serving metrics, probes and the viewer",
		"address", port.Addr().String(), "viewer", viewerURL(port.Addr()))
	return l, nil
}

func openPort(ctx context.Context, serviceAddr string) (net.Listener, error) {
	host, port := strings.Trim(variable(hostVariable), "[]"), variable(portVariable)
	if host == "" {
		host = defaultHost
	}
	open := func(port string) (net.Listener, error) {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort(host, port))
		if err != nil {
			return nil, fmt.Errorf("stageline: open the port for metrics, which %s and %s set: %w", hostVariable, portVariable, err)
		}
		return l, nil
	}
	if port != "" {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return nil, fmt.Errorf("stageline: %s is %q; it must be a number up to 65535, or 0 for any free port", portVariable, port)
		}
		return open(port)
	}

	// The service's own port is not open yet, and must stay free for it.
	if _, servicePort, _ := net.SplitHostPort(serviceAddr); servicePort != defaultPort {
		if l, err := open(defaultPort); err == nil {
			return l, nil
		}
	}
	l, err := open("0")
	if err == nil {
		slog.Warn("stageline: port "+defaultPort+" is taken, so metrics are on a free one; set "+portVariable+" to choose it",
			"address", l.Addr().String())
	}
	return l, err
}

// variable reads the environment, without the quotes that some env files leave in.
func variable(name string) string { return strings.Trim(os.Getenv(name), " \t\r\n\"'") }

// viewerURL names a listener on all interfaces by an address that the viewer admits.
func viewerURL(addr net.Addr) string {
	host, port, _ := net.SplitHostPort(addr.String())
	if net.ParseIP(host).IsUnspecified() {
		host = defaultHost
	}
	return "http://" + net.JoinHostPort(host, port) + viewerPath
}

// close gives a scrape that is under way a moment to end.
func (l *listener) close() {
	ctx, cancel := context.WithTimeout(context.Background(), 500*time.Millisecond)
	defer cancel()
	if l.server.Shutdown(ctx) != nil {
		_ = l.server.Close() // its error would be that of the listener, which is closed already
	}
	<-l.done
}
