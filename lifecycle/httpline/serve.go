package httpline

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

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
	return func(s *server) { s.listener = newListener(l) }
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
	listener          *listener
	tls               bool
	certFile, keyFile string
	delay, timeout    time.Duration
}

// Serve runs the init line and, if that succeeds, serves srv until ctx ends,
// SIGINT or SIGTERM arrives, or the program shuts srv down. It does not wrap
// srv.Handler: do that with [Wrap].
//
// To shut down, it fails [Readiness], waits for the [ShutdownDelay], lets
// requests and then their clear work end, and runs the close line, all within the
// [ShutdownTimeout]. Event streams and hijacked connections are told at once,
// through their request's context. A second signal ends the process.
//
// The close line runs after a failed or interrupted start too. Serve returns nil
// only if all ended well and in time; an init line that is cancelled by the stop
// has not failed. Serve takes srv over, and sets some of its fields.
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
	// The timeout of a start that is interrupted counts from the interruption.
	stoppedAt := sync.OnceValue(time.Now)
	defer context.AfterFunc(ctx, func() { stoppedAt() })()

	err := s.runInit(ctx)
	if err == nil && ctx.Err() == nil {
		err = s.listen(ctx)
	}
	if err != nil || ctx.Err() != nil {
		s.closeListener()
		if causedByStop(ctx, err) {
			err = nil
		}
		return errors.Join(err, s.shutDown(ctx, stoppedAt(), nil))
	}

	traffic := watchTraffic(srv)
	err = s.serve(ctx, traffic)
	return errors.Join(err, s.shutDown(ctx, time.Now(), traffic))
}

// percent returns a share of the shutdown timeout.
func (s *server) percent(n time.Duration) time.Duration { return s.timeout / 100 * n }

// runInit runs the init line. Once ctx has ended it waits only as long as it would
// for requests, so that a command which ignores its context cannot prevent a stop.
func (s *server) runInit(ctx context.Context) error {
	waiting, giveUp := context.WithCancel(context.Background())
	defer giveUp()
	defer context.AfterFunc(ctx, func() {
		select {
		case <-time.After(s.percent(80)):
			giveUp()
		case <-waiting.Done():
		}
	})()
	return s.awaitLine(waiting, lifecycle.LineInit, func() error { return s.runner.Run(ctx, lifecycle.LineInit) })
}

// causedByStop reports whether err says no more than that ctx has ended.
func causedByStop(ctx context.Context, err error) bool {
	if ctx.Err() == nil || errors.Is(err, errLineStuck) {
		return false
	}
	// Clear and clean-ups join their failures to the line's.
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, part := range joined.Unwrap() {
			if !causedByStop(ctx, part) {
				return false
			}
		}
		return true
	}
	if e, ok := errors.AsType[*lifecycle.Error](err); ok && (e.Outcome == lifecycle.OutcomeCanceled || e.Outcome == lifecycle.OutcomePanic) {
		return e.Outcome == lifecycle.OutcomeCanceled
	}
	return errors.Is(err, ctx.Err()) || errors.Is(err, context.Cause(ctx))
}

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
	s.listener = newListener(l)
	return nil
}

// serve accepts connections until the shutdown delay after the end of ctx has
// passed, or until the server stops by itself.
func (s *server) serve(ctx context.Context, traffic *traffic) error {
	// accepting ends with accept, whose error is never nil.
	group, accepting := errgroup.WithContext(context.WithoutCancel(ctx))
	group.Go(func() error { return s.accept(traffic) })
	group.Go(func() error {
		select {
		case <-ctx.Done():
		case <-accepting.Done():
		}
		private.Of(s.runner).Withdraw()
		select {
		case <-time.After(s.delay):
		case <-accepting.Done():
		}
		traffic.draining.fire()
		s.closeListener()
		return nil
	})
	if err := group.Wait(); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("stageline: serve on %s: %w", s.listener.Addr(), err)
	}
	return nil
}

func (s *server) accept(traffic *traffic) (err error) {
	if base := s.http.BaseContext; base != nil {
		s.http.BaseContext = func(l net.Listener) context.Context {
			if ours, ok := l.(*listener); ok {
				l = ours.Listener
			}
			return base(l)
		}
	}
	if s.tls {
		err = s.http.ServeTLS(s.listener, s.certFile, s.keyFile)
	} else {
		err = s.http.Serve(s.listener)
	}
	if errors.Is(err, http.ErrServerClosed) && !traffic.draining.fired() {
		traffic.serverStopped.Store(true)
	}
	return err
}

// shutDown keeps part of the time back for each later phase, so that one stuck
// request cannot keep the close line from running. traffic is nil if nothing was served.
func (s *server) shutDown(ctx context.Context, since time.Time, traffic *traffic) error {
	runner := private.Of(s.runner)
	runner.Withdraw()
	ctx = context.WithoutCancel(ctx)
	requests, cancel := context.WithDeadline(ctx, since.Add(s.percent(80)))
	defer cancel()
	clearing, cancel := context.WithDeadline(ctx, since.Add(s.percent(90)))
	defer cancel()

	var errs []error
	if traffic != nil {
		errs = append(errs, traffic.drain(requests, clearing))
	}
	errs = append(errs, runner.AwaitClear(clearing))

	// The close line gets its share even if the phases before it ran over.
	closing, cancel := context.WithTimeout(ctx, max(time.Until(since.Add(s.timeout)), s.percent(10)))
	defer cancel()
	errs = append(errs, s.awaitLine(closing, lifecycle.LineClose, func() error { return runner.Close(closing) }))
	return errors.Join(errs...)
}

// errLineStuck marks the error of a line that Serve has stopped waiting for.
var errLineStuck = errors.New("gave up waiting")

// awaitLine calls run, and stops waiting for it shortly after ctx has ended.
func (s *server) awaitLine(ctx context.Context, line lifecycle.Line, run func() error) error {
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
	return fmt.Errorf("stageline: line %q: %w for %s: %w", line, errLineStuck, strings.Join(stuck, ", "), context.DeadlineExceeded)
}

func (s *server) closeListener() {
	if s.listener != nil {
		_ = s.listener.Close() // nothing can be done about a port that does not close
	}
}

// listener lets Serve close the port before it shuts the server down. As under
// http.Server, the program's listener is closed only once, and whatever its Accept
// returns after that is no failure.
type listener struct {
	net.Listener
	closed atomic.Bool
}

func newListener(l net.Listener) *listener {
	if l == nil {
		return nil
	}
	return &listener{Listener: l}
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil && l.closed.Load() {
		return nil, http.ErrServerClosed
	}
	return conn, err
}

func (l *listener) Close() error {
	if l.closed.Swap(true) {
		return nil
	}
	return l.Listener.Close()
}
