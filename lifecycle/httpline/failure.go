package httpline

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/stageline/stageline/lifecycle"
)

// statusClientLeft is the status of a request that nobody waited for.
const statusClientLeft = 499

// fail answers for a run that has failed, where an answer is still to be given.
func (x *exchange) fail(failure *lifecycle.Error) {
	cancelled := failure.Outcome == lifecycle.OutcomeCanceled && x.Err() != nil
	switch {
	case x.broken:
		// The answer was the handler's, and net/http logs nothing about one that broke.
	case cancelled && x.clientLeft():
		if x.writer.status == 0 {
			// A client that closed only its sending half must not read a 200.
			x.writer.WriteHeader(statusClientLeft)
		}
	case x.writer.status != 0:
		logFailure(x.call.Context(), failure)
	default:
		status := statusFor(failure)
		if cancelled {
			status = http.StatusServiceUnavailable
		}
		_ = x.invoke(x.call.Context(), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			x.wrapper.answerError(&x.writer, r, failure, status)
		})) // the run has its failure already
	}
}

func statusFor(failure *lifecycle.Error) int {
	_, tooLarge := errors.AsType[*http.MaxBytesError](failure)
	switch {
	case failure.Outcome == lifecycle.OutcomeTimeout:
		return http.StatusGatewayTimeout
	case failure.Outcome == lifecycle.OutcomeError && tooLarge:
		return http.StatusRequestEntityTooLarge
	case errors.Is(failure, lifecycle.ErrOverloaded):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

func (h *wrapper) answerError(w *writer, r *http.Request, err error, status int) {
	overloaded := errors.Is(err, lifecycle.ErrOverloaded)
	if overloaded {
		w.Header().Set("Retry-After", "1")
	}
	if h.onError == nil {
		if !overloaded { // the engine logs that once, with the command to blame
			logFailure(r.Context(), err)
		}
		w.Header().Set("Cache-Control", "no-store") // a command may have set another for the page
		http.Error(w, http.StatusText(status), status)
		return
	}
	w.implied = status
	h.onError(w.exposed(), r, err)
	if w.status == 0 {
		w.WriteHeader(status)
	}
}

func logFailure(ctx context.Context, err error) {
	level := slog.LevelError
	attrs := []slog.Attr{slog.String("error", err.Error())}
	if e, ok := errors.AsType[*lifecycle.Error](err); ok {
		attrs = append(attrs, slog.String("outcome", e.Outcome.String()))
		if e.Command != "" {
			attrs = append(attrs, slog.String("stage", string(e.Stage)), slog.String("command", e.Command))
		}
		if !e.Outcome.Failed() {
			level = slog.LevelWarn
		}
	}
	if id := lifecycle.Current(ctx).TraceID().String(); id != "" {
		attrs = append(attrs, slog.String("trace_id", id))
	}
	slog.LogAttrs(ctx, level, "stageline: request failed", attrs...)
}
