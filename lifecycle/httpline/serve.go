package httpline

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

// defaultShutdownTimeout leaves time to flush telemetry within the 30 seconds
// that Kubernetes grants.
const defaultShutdownTimeout = 25 * time.Second

// ServeOption changes how [Serve] starts and stops.
type ServeOption func(*server)

// Listener serves on l rather than on the server's Addr. Serve closes l.
func Listener(l net.Listener) ServeOption {
	return func(s *server) { s.listener = l }
}

// TLS serves HTTPS with a certificate and key from files. A server whose
// TLSConfig has a certificate needs no option.
func TLS(certFile, keyFile string) ServeOption {
	return func(s *server) { s.certFile, s.keyFile, s.tls = certFile, keyFile, true }
}

// ShutdownDelay keeps serving for d after [Readiness] has begun to fail, so that
// load balancers can notice. The default is none.
func ShutdownDelay(d time.Duration) ServeOption {
	return func(s *server) { s.delay = d }
}

// ShutdownTimeout bounds all that follows the delay. Requests get the first 80%
// of d, their clear work until 90%, and the close line the rest. The default is
// 25 seconds.
func ShutdownTimeout(d time.Duration) ServeOption {
	return func(s *server) { s.timeout = d }
}

type server struct {
	runner            *lifecycle.Runner
	http              *http.Server
	listener          net.Listener
	tls               bool
	certFile, keyFile string
	delay, timeout    time.Duration
}

// Serve runs the init line and, if that succeeds, serves srv until ctx ends or
// SIGINT or SIGTERM arrives. It does not wrap srv.Handler: do that with [Wrap].
//
// To shut down, it fails [Readiness], waits for the [ShutdownDelay], lets
// requests and then their clear work end, and runs the close line, all within the
// [ShutdownTimeout]. Event streams and hijacked connections are told at once,
// through their request's context. A second signal ends the process.
//
// The close line runs after a failed start too. Serve returns nil only if all
// ended well and in time. It takes srv over, and sets some of its fields.
func Serve(ctx context.Context, r *lifecycle.Runner, srv *http.Server, opts ...ServeOption) error {
	s := &server{runner: r, http: srv, timeout: defaultShutdownTimeout}
	for _, opt := range opts {
		if opt != nil {
			opt(s)
		}
	}
	defer s.closeListener()
	switch {
	case r == nil || srv == nil:
		return errors.New("stageline: Serve needs a Runner and a server, and one is nil")
	case s.timeout <= 0 || s.delay < 0:
		return fmt.Errorf("stageline: the shutdown timeout is %v and the delay %v; the first must be positive, the second not negative", s.timeout, s.delay)
	}

	ctx, stop := untilSignal(ctx)
	defer stop()
	if since, err := s.start(ctx); err != nil {
		s.closeListener()
		return errors.Join(err, s.shutDown(ctx, since, nil))
	}

	traffic := watchTraffic(srv)
	var acceptErr error
	accepted := make(chan struct{})
	go func() {
		defer close(accepted)
		acceptErr = s.accept(traffic)
	}()
	select {
	case <-accepted:
	case <-ctx.Done():
	}
	private.Of(r).Withdraw()
	select {
	case <-accepted:
	case <-time.After(s.delay):
	}
	traffic.begun.give()
	s.closeListener()
	<-accepted
	return errors.Join(acceptErr, s.shutDown(ctx, time.Now(), traffic))
}

func (s *server) closeListener() {
	if s.listener != nil {
		_ = s.listener.Close() // the server may have closed it already
	}
}

// start runs init and opens the port. If it fails, since is when the shutdown began.
func (s *server) start(ctx context.Context) (since time.Time, err error) {
	// An init command that ignores its context must not make the process deaf to signals.
	patience, giveUp := context.WithCancel(context.Background())
	defer giveUp()
	defer context.AfterFunc(ctx, func() {
		select {
		case <-time.After(s.tenths(8)):
			giveUp()
		case <-patience.Done():
		}
	})()
	err = s.within(patience, lifecycle.LineInit, func() error { return s.runner.Run(ctx, lifecycle.LineInit) })
	if err == nil {
		err = s.listen(ctx)
	}
	if patience.Err() != nil {
		return time.Now().Add(-s.tenths(8)), err
	}
	return time.Now(), err
}

func (s *server) tenths(n time.Duration) time.Duration { return s.timeout / 10 * n }

func (s *server) listen(ctx context.Context) error {
	if c := s.http.TLSConfig; c != nil {
		s.tls = s.tls || len(c.Certificates) > 0 || c.GetCertificate != nil || c.GetConfigForClient != nil
	}
	if s.listener != nil {
		return nil
	}
	addr := s.http.Addr
	if addr == "" {
		if addr = ":http"; s.tls {
			addr = ":https"
		}
	}
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return fmt.Errorf("stageline: %w", err)
	}
	s.listener = l
	return nil
}

func (s *server) accept(traffic *traffic) error {
	var err error
	if s.tls {
		err = s.http.ServeTLS(s.listener, s.certFile, s.keyFile)
	} else {
		err = s.http.Serve(s.listener)
	}
	if errors.Is(err, http.ErrServerClosed) || traffic.begun.Err() != nil && errors.Is(err, net.ErrClosed) {
		return nil
	}
	return fmt.Errorf("stageline: serve on %s: %w", s.listener.Addr(), err)
}

// shutDown keeps part of the time back for each later phase, so that one stuck
// request cannot keep the close line from running.
func (s *server) shutDown(ctx context.Context, since time.Time, traffic *traffic) error {
	inside := private.Of(s.runner)
	inside.Withdraw()
	ctx = context.WithoutCancel(ctx)
	requests, cancel := context.WithDeadline(ctx, since.Add(s.tenths(8)))
	defer cancel()
	clearing, cancel := context.WithDeadline(ctx, since.Add(s.tenths(9)))
	defer cancel()
	closing, cancel := context.WithDeadline(ctx, since.Add(s.timeout))
	defer cancel()

	var errs []error
	if traffic != nil {
		errs = append(errs, traffic.drain(requests, clearing))
	}
	errs = append(errs, inside.AwaitClear(clearing))
	errs = append(errs, s.within(closing, lifecycle.LineClose, func() error { return inside.Close(closing) }))
	return errors.Join(errs...)
}

// within runs a line, and stops waiting for it shortly after ctx has ended.
func (s *server) within(ctx context.Context, line lifecycle.Line, run func() error) error {
	result := make(chan error, 1)
	go func() {
		err := fmt.Errorf("stageline: a command of line %q called runtime.Goexit", line)
		defer func() { result <- err }()
		err = run()
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
	}
	// Commands that heed their context are returning right now.
	select {
	case err := <-result:
		return err
	case <-time.After(100 * time.Millisecond):
	}
	var stuck []string
	for _, f := range private.Of(s.runner).InFlight(line) {
		for _, c := range f.Waiting {
			stuck = append(stuck, fmt.Sprintf("command %q", c))
		}
	}
	if stuck == nil {
		stuck = []string{"a clean-up"}
	}
	return fmt.Errorf("stageline: line %q: gave up waiting for %s: %w", line, strings.Join(stuck, ", "), context.DeadlineExceeded)
}

// untilSignal ends the context at the first signal, and the process at the second.
func untilSignal(parent context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(parent)
	signals, stopped := make(chan os.Signal, 2), make(chan struct{})
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		defer close(stopped)
		if _, ok := <-signals; !ok {
			return
		}
		cancel()
		if _, ok := <-signals; ok {
			slog.Error("stageline: a second signal arrived; exiting without a clean shutdown")
			os.Exit(1)
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(signals)
		<-stopped
		cancel()
	}
}
