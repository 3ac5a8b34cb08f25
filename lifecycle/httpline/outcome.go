package httpline

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"syscall"
	"time"
)

// This file tells from what a handler has left behind what its client really got.

// judge returns nil for an answer that is whole, context.Canceled if the client
// did not stay for it, and otherwise how the server broke it.
func (x *exchange) judge() error {
	w, ended := &x.writer, x.Err()
	if w.hijacked && !x.aborted {
		return nil // the rest is between the handler and its client
	}
	if err := x.timedOut(ended); err != nil {
		return err
	}
	flaw := x.flaw()
	if ended == nil && w.err == nil {
		return flaw
	}

	cause := context.Cause(x.Context)
	switch {
	case errors.Is(cause, ErrShutdown):
		return fmt.Errorf("the answer was cut off: %w", ErrShutdown)
	case flaw == nil && w.status != 0 && x.late == nil:
		return nil // the request ended only after its answer had begun, and nothing went wrong
	case errors.Is(w.err, http.ErrContentLength):
		return flaw
	case x.clientLeft():
		if x.late == nil && !x.aborted && x.isStream() {
			return nil // that is how a stream ends
		}
		return withCause(context.Canceled, cause)
	case flaw != nil:
		return flaw
	case w.status == 0:
		return fmt.Errorf("the server cancelled the request, and the handler gave no answer: %v", cause) //nolint:errorlint // Wrapped, it would mean that the client left.
	}
	return nil
}

func withCause(err, cause error) error {
	if cause == nil || errors.Is(cause, err) {
		return err
	}
	return fmt.Errorf("%w: %w", err, cause)
}

// flaw returns what is wrong with the answer itself, whoever is to blame.
func (x *exchange) flaw() error {
	w := &x.writer
	switch {
	case x.aborted:
		return fmt.Errorf("the handler broke off its answer: %w", http.ErrAbortHandler)
	case w.err != nil:
		return fmt.Errorf("the answer could not be written: %v", w.err) //nolint:errorlint // Wrapped, it could mean that the client left.
	case w.status == 0 && x.Err() != nil:
		// Middleware may have given up on the handler, and the writer is then no longer ours to touch.
	case w.hasWrongLength():
		return fmt.Errorf("the answer has %d bytes, and its Content-Length says %d", w.size, w.declared)
	case x.request.Method == http.MethodPost:
		return grpcFailure(w.Header())
	}
	return nil
}

// timedOut returns the timeout that has cost the client its answer, if any.
func (x *exchange) timedOut(ended error) error {
	w := &x.writer
	expired := ended != nil && errors.Is(ended, context.DeadlineExceeded)
	switch {
	case w.err != nil && errors.Is(w.err, http.ErrHandlerTimeout), expired && isUnderTimeoutHandler(w.ResponseWriter):
		x.replaced = true
		return withCause(context.DeadlineExceeded, http.ErrHandlerTimeout)
	case w.err != nil && errors.Is(w.err, os.ErrDeadlineExceeded), x.missedWriteDeadline(ended):
		return fmt.Errorf("the server's write deadline passed before the answer was sent: %w", context.DeadlineExceeded)
	case !expired:
		return nil
	}
	// Behind a writer that we cannot see through, a late answer may have been dropped.
	dropped := x.late != nil && serverWriter(w.ResponseWriter) == nil
	if w.status == 0 || w.status >= http.StatusInternalServerError && x.late != nil || dropped || x.flaw() != nil {
		return withCause(context.DeadlineExceeded, context.Cause(x.Context))
	}
	return nil
}

// missedWriteDeadline goes by the clock, because the server sends the end of an
// answer only after the handler has returned, and tells nobody if that fails.
func (x *exchange) missedWriteDeadline(ended error) bool {
	deadline := x.deadline()
	switch {
	case deadline.IsZero():
		return false
	case x.original.ProtoMajor >= 2:
		// HTTP/2 resets the stream, by a timer that started a moment before ours.
		early := min(writeTimeout(x.Context)/10, 50*time.Millisecond)
		return ended != nil && time.Until(deadline) <= early
	}
	return time.Until(deadline) <= 0 && !x.writer.isSent() && (ended == nil || !x.clientLeft())
}

func (x *exchange) deadline() time.Time {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.writeDeadline
}

// reachedClient is called when bytes have gone out. If the write deadline has
// passed by then, middleware further out has moved it, and it is no longer known.
func (x *exchange) reachedClient() {
	x.mu.Lock()
	defer x.mu.Unlock()
	// A Flush has no error to give, but a failed one ends the request's context.
	if !x.writeDeadline.IsZero() && time.Until(x.writeDeadline) < 0 && x.Err() == nil {
		x.writeDeadline = time.Time{}
	}
}

func writeTimeout(ctx context.Context) time.Duration {
	if srv, ok := ctx.Value(http.ServerContextKey).(*http.Server); ok && srv != nil {
		return srv.WriteTimeout
	}
	return 0
}

// clientLeft tells a client that has gone from a request that the server has
// cancelled, as through its BaseContext. It is asked only once the request's
// context has ended or a write has failed.
func (x *exchange) clientLeft() bool {
	w, ended := &x.writer, x.Err()
	cause := context.Cause(x.Context)
	switch {
	case errors.Is(ended, context.DeadlineExceeded), errors.Is(cause, ErrShutdown):
		return false
	case ended != nil && w.err != nil:
		return true // HTTP/1 cancels the request when a write fails
	case errors.Is(w.err, syscall.EPIPE), errors.Is(w.err, syscall.ECONNRESET):
		return true // it does not when ReadFrom fails
	}
	if gone, known := w.connectionGone(); known {
		return gone
	}
	return ended != nil
}

// grpcFailure reads the status of a gRPC call that was served through net/http.
// Only the codes that OpenTelemetry's conventions call the server's fault count.
func grpcFailure(h http.Header) error {
	values := h["Grpc-Status"]
	if len(values) == 0 {
		values = h[http.TrailerPrefix+"Grpc-Status"]
	}
	if len(values) == 0 {
		return nil
	}
	if values[0] == "4" {
		return fmt.Errorf("gRPC status DEADLINE_EXCEEDED: %w", context.DeadlineExceeded)
	}
	if name := grpcServerFaults[values[0]]; name != "" {
		return errors.New("gRPC status " + name)
	}
	return nil
}

var grpcServerFaults = map[string]string{"2": "UNKNOWN", "12": "UNIMPLEMENTED", "13": "INTERNAL", "14": "UNAVAILABLE", "15": "DATA_LOSS"}
