// Package stageline says why the requests of a service are slow. To adopt it,
// replace http.ListenAndServe with [ListenAndServe]. A program that keeps its own
// server, or serves gRPC, calls [Start].
//
// Both turn on spans, series, the viewer and a log line for slow requests. The
// standard OTEL_* variables say where spans go. A second listener serves
//
//	/metrics            stageline's series, and those of prometheus.DefaultRegisterer
//	/healthz, /readyz   the probes
//	/debug/lifecycle/   the viewer, to clients on this machine only
//
// at OTEL_EXPORTER_PROMETHEUS_HOST and OTEL_EXPORTER_PROMETHEUS_PORT, which are
// localhost and 9464 by default. If the default port is taken, it warns and takes
// a free one. One log line gives the address.
//
// Unless the program has installed a tracer provider of its own, stageline's becomes
// OpenTelemetry's global one, even with no exporter. That is how the calls of
// instrumented libraries reach the viewer.
//
// The package only assembles the module's other packages, which all work alone too.
package stageline

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace/viewer"
)

// defaultRunWait is how long Shutdown waits for runs when it is given no deadline.
const defaultRunWait = 5 * time.Second

// ListenAndServe serves h on addr as http.ListenAndServe does, with each request
// measured as by [Service.Wrap]. It runs the init line first. At SIGINT or SIGTERM
// it lets requests end, runs the close line and exports what is left; see
// [httpline.Serve].
//
// Unlike http.ListenAndServe it returns nil after such a stop, so check the error
// before passing it to log.Fatal. Telemetry that could not be exported is logged,
// and is no error.
func ListenAndServe(addr string, h http.Handler, opts ...Option) error {
	ctx := context.Background()
	cfg := configure(opts)
	cfg.serviceAddr = addr
	s, err := start(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() {
		if err := s.stop(ctx); err != nil {
			slog.Warn("stageline: some telemetry was lost at shutdown", "error", err)
		}
	}()
	srv := &http.Server{Addr: addr, Handler: s.Wrap(h)} //nolint:gosec // http.ListenAndServe sets no timeout, and one could change an answer.
	return httpline.Serve(ctx, s.runner, srv, cfg.serve...)
}

// Service is a Runner with all that observes it. Make one with [Start]. It is
// safe for concurrent use.
type Service struct {
	runner    *lifecycle.Runner
	telemetry *exporters.Telemetry
	sampler   *stacks.Sampler // nil under WithoutStacks
	wrap      []httpline.Option
	handler   http.Handler
	listener  *listener // nil under WithoutListener

	shutdown    sync.Once
	shutdownErr error
}

// Start sets up telemetry and opens the second listener, for a program that keeps
// its own server. ctx bounds only the start: the service lasts until
// [Service.Shutdown].
//
// Start runs no line. If the init line has commands, run it through
// [Service.Runner] or [httpline.Serve], and /readyz passes once it has succeeded.
// If it has none, /readyz passes at once.
func Start(ctx context.Context, opts ...Option) (*Service, error) {
	cfg := configure(opts)
	if len(cfg.serve) > 0 {
		return nil, errors.New("stageline: Start serves nothing, so ServeOptions would have no effect; give those options to httpline.Serve")
	}
	s, err := start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	private.Of(s.runner).ReadyWithoutInit()
	return s, nil
}

func start(ctx context.Context, cfg *config) (_ *Service, err error) {
	s := &Service{wrap: cfg.wrap}
	if s.telemetry, err = exporters.Setup(ctx, append(cfg.exporters, exporters.DirectSpans())...); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.stop(ctx))
		}
	}()

	view := viewer.New(append([]viewer.Option{viewer.Allow(viewer.Loopback)}, cfg.viewer...)...)
	observers := []lifecycle.Observer{s.telemetry, view, newSlowLog()}
	if !cfg.noStacks {
		if s.sampler, err = stacks.New(append(cfg.stacks, stacks.Registry(s.telemetry.Registry()))...); err != nil {
			return nil, err
		}
		observers = append(observers, s.sampler)
	}
	if s.runner, err = lifecycle.New(append(cfg.modules, lifecycle.Observe(observers...))...); err != nil {
		return nil, err
	}
	s.handler = s.newHandler(view)
	if !cfg.noListener {
		if s.listener, err = listen(ctx, s.handler, cfg.serviceAddr); err != nil {
			return nil, err
		}
	}
	private.Of(s.telemetry).InstallProvider()
	return s, nil
}

// Wrap returns a handler that makes each request a run, as [httpline.Wrap] does.
// opts apply after those of [WrapOptions].
//
// A nil h is http.DefaultServeMux, as in net/http, but without the debugging pages
// that stageline's dependencies add to it: /debug/requests, /debug/events, and
// /debug/vars unless the program has published a variable of its own. To serve
// those too, pass http.DefaultServeMux itself.
func (s *Service) Wrap(h http.Handler, opts ...httpline.Option) http.Handler {
	if h == nil {
		h = http.HandlerFunc(serveDefaultMux)
	}
	return httpline.Wrap(s.runner, h, slices.Concat(s.wrap, opts)...)
}

// Runner returns the Runner, for gRPC interceptors, [httpline.Serve] and lines
// that the program runs itself.
func (s *Service) Runner() *lifecycle.Runner { return s.runner }

// Telemetry returns the tracer provider, the propagators and the registry, for
// other instrumentation.
func (s *Service) Telemetry() *exporters.Telemetry { return s.telemetry }

// Handler returns what the second listener serves, for a server of the program's
// own. It routes by the whole path. See [WithoutListener].
func (s *Service) Handler() http.Handler { return s.handler }

// Shutdown fails /readyz, waits for the runs that have begun, exports what is left
// and closes the second listener. Call it after the program's server has stopped.
// It runs no line.
//
// It works even if ctx has already ended. Runs get four fifths of the time until
// a deadline of ctx that is still ahead, or else five seconds, and the export at
// most three more. The error tells of runs that did not end and spans that were
// lost. Later calls return the same.
func (s *Service) Shutdown(ctx context.Context) error {
	s.shutdown.Do(func() {
		private.Of(s.runner).Withdraw()
		wait := defaultRunWait
		if deadline, ok := ctx.Deadline(); ok && ctx.Err() == nil {
			wait = time.Until(deadline) / 5 * 4
		}
		waiting, cancel := context.WithTimeout(context.WithoutCancel(ctx), wait)
		defer cancel()
		s.shutdownErr = errors.Join(private.Of(s.runner).AwaitClear(waiting), s.stop(ctx))
	})
	return s.shutdownErr
}

// stop ends whatever start has started. The listener goes last, so that the
// liveness probe passes during the export.
func (s *Service) stop(ctx context.Context) error {
	if s.sampler != nil {
		s.sampler.Shutdown()
	}
	err := s.telemetry.Shutdown(ctx)
	if s.listener != nil {
		s.listener.close()
	}
	return err
}
