// Package httpline makes each HTTP request a run of a lifecycle line.
//
// [Wrap] puts a Runner in front of an existing handler, which becomes the
// command "handler" of generate_page and behaves as it did before. Commands
// read the request with [Request], add to the response with [SetHeader] and
// [SetCookie], and answer early with [Respond]. [Serve] runs a server between
// the init and close lines.
//
// The package imports neither OpenTelemetry nor Prometheus.
package httpline

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/stageline/stageline/internal/host"
	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

const defaultMaxPendingClear = 4096

// Option changes how [Wrap] and [Middleware] treat requests.
type Option func(*wrapper)

// ServerTiming sends the Server-Timing header to the requests that allow
// accepts. It is off by default, because it shows names and timings of internals.
func ServerTiming(allow func(*http.Request) bool) Option {
	return func(h *wrapper) { h.serverTiming = allow }
}

// OnError answers a request whose run failed before anything was written, and
// does the logging. err is a [*lifecycle.Error], unless [ChooseLine] named no
// line. The request's context has the run's values. If fn sets no status, the
// status is that of the default.
//
// The default answers 500, or 504 for a timeout, says nothing of the cause, and
// logs it once through log/slog. Neither is called for a client that has left.
func OnError(fn func(http.ResponseWriter, *http.Request, error)) Option {
	return func(h *wrapper) { h.onError = fn }
}

// Skip hands the requests that skip accepts, such as health checks and assets,
// straight to the handler: no command runs, access checks included, and nothing
// is recorded.
func Skip(skip func(*http.Request) bool) Option {
	return func(h *wrapper) { h.skip = skip }
}

// ChooseLine picks the line for each request; "" is the customer line. In a line
// without generate_page, the handler runs in one that is added before clear.
func ChooseLine(choose func(*http.Request) lifecycle.Line) Option {
	return func(h *wrapper) { h.chooseLine = choose }
}

// Public keeps the callers that isPublic accepts from choosing the trace id or
// forcing sampling: a new trace begins, their trace context becomes a link, and
// their baggage is dropped.
func Public(isPublic func(*http.Request) bool) Option {
	return func(h *wrapper) { h.public = isPublic }
}

// MaxPendingClear makes new requests wait while the clear work of n earlier
// ones has not ended. The default is 4,096. It panics if n is below 1.
func MaxPendingClear(n int) Option {
	if n < 1 {
		panic("stageline: httpline.MaxPendingClear needs a limit of at least 1")
	}
	return func(h *wrapper) { h.maxPendingClear = n }
}

type wrapper struct {
	runner *lifecycle.Runner
	next   http.Handler

	serverTiming, skip, public func(*http.Request) bool
	onError                    func(http.ResponseWriter, *http.Request, error)
	chooseLine                 func(*http.Request) lifecycle.Line
	maxPendingClear            int
	methods                    []string
}

// Wrap returns a handler that runs the customer line for each request, with
// next as the last command of generate_page. next runs on the request's own
// goroutine, and only if no required command failed. Its panic is recorded and
// goes on upward. clear runs after the response, without delaying it.
//
// next may be nil: a command then gives the page with [Respond], or the answer
// is 404. Wrapping twice with one Runner runs the line once. Wrap panics if r
// is nil.
func Wrap(r *lifecycle.Runner, next http.Handler, opts ...Option) http.Handler {
	if r == nil {
		panic("stageline: httpline.Wrap needs a Runner, and got nil; check the error of lifecycle.New")
	}
	h := &wrapper{runner: r, next: next, maxPendingClear: defaultMaxPendingClear, methods: knownMethods()}
	for _, opt := range opts {
		if opt != nil {
			opt(h)
		}
	}
	if next != nil {
		private.Of(r).Prepare(h.chooseLine != nil)
	}
	return h
}

// Middleware is [Wrap] in the shape that routers take.
func Middleware(r *lifecycle.Runner, opts ...Option) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler { return Wrap(r, next, opts...) }
}

func (h *wrapper) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if h.skip != nil && h.skip(r) {
		h.pass(w, r)
		return
	}
	var line lifecycle.Line
	if h.chooseLine != nil {
		line = h.chooseLine(r)
	}
	if line == "" {
		line = lifecycle.LineCustomer
	}
	outer := exchangeOf(r.Context())
	if running := outer.running(h, line, r); running != nil {
		// Middleware in between may have hidden the route from the outer wrapper.
		defer func() { running.suggestRoute(routeOf(r.Method, r.Pattern)) }()
		h.pass(w, r)
		return
	}

	x := newExchange(h, outer, line, w, r)
	run, err := private.Of(h.runner).Begin(x, line, h.methodLabel(r.Method), &x.info)
	if err != nil {
		h.answerError(&x.writer, r, err)
		return
	}
	x.run = run
	x.serve()
}

func (h *wrapper) pass(w http.ResponseWriter, r *http.Request) {
	if h.next == nil {
		http.NotFound(w, r)
		return
	}
	h.next.ServeHTTP(w, r)
}

func (h *wrapper) answerError(w *writer, r *http.Request, err error) {
	status := http.StatusInternalServerError
	if e, ok := errors.AsType[*lifecycle.Error](err); ok && e.Outcome == lifecycle.OutcomeTimeout {
		status = http.StatusGatewayTimeout
	}
	if h.onError == nil {
		logFailure(r.Context(), err)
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

// knownMethods follows OpenTelemetry's HTTP conventions.
func knownMethods() []string {
	methods := strings.FieldsFunc(os.Getenv("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS"), func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`,"'`, r)
	})
	if len(methods) > 0 {
		return methods
	}
	return []string{"GET", "POST", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS", "CONNECT", "TRACE", "QUERY"}
}

func (h *wrapper) methodLabel(method string) string {
	if method == "" {
		method = http.MethodGet
	}
	if i := slices.Index(h.methods, method); i >= 0 {
		return h.methods[i] // not the request's string, which pins its whole first line
	}
	return host.OtherMethod
}
