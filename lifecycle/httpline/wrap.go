package httpline

import (
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

type wrapper struct {
	runner *lifecycle.Runner
	next   http.Handler

	serverTiming, skip, public func(*http.Request) bool
	onError                    func(http.ResponseWriter, *http.Request, error)
	chooseLine                 func(*http.Request) lifecycle.Line
	maxPendingClear            int
	maxCommandBody             int64
	methods                    []string

	inner      marked // next, for a request that an outer Wrap has run the line for
	routeCheck routeCheck
	ties       tieWarnings
	h2cWarning h2cWarning
}

// Wrap returns a handler that runs the customer line for each request, with
// next as the last command of generate_page. next runs on the request's own
// goroutine, and only if no required command failed. Its panic is recorded and
// goes on upward. clear runs after the response, without delaying it.
//
// next may be nil: a command then gives the page with [Respond], or the answer
// is 404. Wrap panics if r is nil.
//
// Wrapping one request twice with one Runner runs the line once, and the inner
// Wrap acts as [Routes]. A new request that a handler makes runs it again.
func Wrap(r *lifecycle.Runner, next http.Handler, opts ...Option) http.Handler {
	if r == nil {
		panic("stageline: httpline.Wrap needs a Runner, and got nil; check the error of lifecycle.New")
	}
	if h, ok := wrapInsideH2C(next, Middleware(r, opts...)); ok {
		return h
	}
	h := &wrapper{runner: r, next: next, maxCommandBody: defaultMaxCommandBody, methods: knownMethods()}
	for _, opt := range opts {
		if opt != nil {
			opt(h)
		}
	}
	if h.inner.mux = next; next == nil {
		h.inner.mux = http.NotFoundHandler()
		return h
	}
	_ = r.Prepare(lifecycle.LineCustomer) // every Runner has that line
	if h.chooseLine != nil {
		private.Of(r).PrepareAll()
	}
	return h
}

// Middleware is [Wrap] in the shape that routers take.
func Middleware(r *lifecycle.Runner, opts ...Option) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler { return Wrap(r, next, opts...) }
}

func (h *wrapper) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	sendH2CClientAway(w, r)
	if h.skip != nil && h.skip(r) {
		h.inner.mux.ServeHTTP(w, r)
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
	if h.hasRun(outer, line, r) {
		h.inner.ServeHTTP(w, r)
		return
	}

	x := newExchange(h, outer, line, w, r)
	var opts []lifecycle.RunOption
	if outer != nil && x.sameRequest == nil {
		opts = append(opts, private.Of(h.runner).Apart())
	}
	call, err := h.runner.Begin(x, line, &x.request, opts...)
	if err != nil {
		h.answerError(&x.writer, r, err, http.StatusInternalServerError)
		return
	}
	x.call = call
	x.serve()
}

// hasRun reports whether x, or an exchange around it, has already run this line
// for this very request. A request that a handler makes up, as a batch endpoint
// does, is another one and has to pass the commands. So has one that comes back
// to a wrapper that it has been through.
func (h *wrapper) hasRun(x *exchange, line lifecycle.Line, r *http.Request) bool {
	for ; x != nil && x.wrapper != h; x = x.outer {
		if x.wrapper.runner != h.runner || x.line != line || !x.admitted.Load() {
			continue
		}
		// A stripped prefix is the only change of the path that keeps a request the same.
		if x.target.uri != r.RequestURI || !strings.HasSuffix(x.target.path, r.URL.Path) {
			continue
		}
		// Commands may have checked any of these, so a change needs a new check.
		unchanged := x.request.Method == r.Method && x.request.Host == r.Host && x.target.query == r.URL.RawQuery
		if unchanged || private.Of(h.runner).HandlerOnly(line) {
			return true
		}
	}
	return false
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
		return h.methods[i] // not the request's string, which would keep its whole first line alive
	}
	return names.Overflow
}
