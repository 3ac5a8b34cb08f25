package httpline

import (
	"net/http"

	"github.com/stageline/stageline/lifecycle"
)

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
// The default says nothing of the cause, and logs it once through log/slog. It
// answers 504 for a timeout, 413 for a [*http.MaxBytesError], 503 for
// [lifecycle.ErrOverloaded] or a request that the server has cancelled, and
// otherwise 500. Neither is called for a client that has left.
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

// MaxPendingClear makes new requests wait, for as long as it takes, while the
// clear work of n earlier ones has not ended. It panics if n is below 1.
//
// Without it they wait at 4,096, and get a 503 once none of that work has ended
// for a second.
func MaxPendingClear(n int) Option {
	if n < 1 {
		panic("stageline: httpline.MaxPendingClear needs a limit of at least 1")
	}
	return func(h *wrapper) { h.maxPendingClear = n }
}

// MaxCommandBody lets commands read the first n bytes of a request's body, which
// are kept in memory for the handler. The default is 10 MiB. Reading further fails
// with a [*http.MaxBytesError]. The handler has no limit. It panics if n is negative.
func MaxCommandBody(n int64) Option {
	if n < 0 {
		panic("stageline: httpline.MaxCommandBody needs a limit that is not negative")
	}
	return func(h *wrapper) { h.maxCommandBody = n }
}
