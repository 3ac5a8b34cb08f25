package httpline

import (
	"context"
	"errors"
	"net/http"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/host"
	"github.com/stageline/stageline/lifecycle"
)

// liveRun is the engine's side of a request; lifecycle's webRun explains each method.
type liveRun interface {
	Stages()
	Result() (*lifecycle.Error, host.Answer)
	End(route string, status int, firstByte time.Duration)

	AnswerContext() context.Context
	ErrorContext() context.Context
	Crashed(lifecycle.Outcome, error)
	Elapsed() time.Duration
	Streaming()
	Interrupt(cause error)
	Lingers() bool
	ActionRoute() string
	SoFar(now time.Duration) lifecycle.Record
}

// exchange is one request and its response. It is also the context under the
// run's, through which commands find it.
type exchange struct {
	context.Context
	wrapper *wrapper
	outer   *exchange
	line    lifecycle.Line
	run     liveRun
	info    host.Request
	writer  writer
	body    *sharedBody // nil unless someone but the handler may read it

	// These belong to whoever writes the response.
	original  *http.Request
	handed    *http.Request // the copy that a handler got
	handled   bool          // the wrapped handler was called
	crashed   bool
	timing    bool
	firstByte time.Duration
	late      error // why the request was already over at the first byte
	untell    func() bool

	// admitted: the commands have let the request through, and it has not ended.
	admitted atomic.Bool

	mu       sync.Mutex
	template *http.Request // what commands get copies of
	edits    []headerEdit
	applied  int // how many of edits are in the header
	sent     bool
	route    string
}

type exchangeKey struct{}

func (x *exchange) Value(key any) any {
	if key == (exchangeKey{}) {
		return x
	}
	return x.Context.Value(key)
}

func exchangeOf(ctx context.Context) *exchange {
	x, _ := ctx.Value(exchangeKey{}).(*exchange)
	return x
}

func newExchange(h *wrapper, outer *exchange, line lifecycle.Line, w http.ResponseWriter, r *http.Request) *exchange {
	x := &exchange{
		Context: r.Context(), wrapper: h, outer: outer, line: line, original: r, template: r,
		timing: h.serverTiming != nil && h.serverTiming(r),
		info: host.Request{
			RequestURI: r.RequestURI, URL: r.URL, Method: r.Method, Host: r.Host, RemoteAddr: r.RemoteAddr,
			Proto: r.Proto, TLS: r.TLS != nil, Header: r.Header,
			Public: h.public != nil && h.public(r), MaxPendingClear: h.maxPendingClear,
		},
	}
	if h.next != nil {
		x.info.Handler = x
	}
	x.writer = writer{ResponseWriter: w, x: x, implied: http.StatusOK}
	return x
}

// running returns the exchange, from x outward, that has already run this line
// for this very request. A request that a handler makes up with its own context,
// as a batch endpoint does, is another, and has to pass the commands: it has
// another URI, a path that no stripped prefix explains, or comes back to the
// wrapper that it has been through.
func (x *exchange) running(h *wrapper, line lifecycle.Line, r *http.Request) *exchange {
	for ; x != nil && x.wrapper != h; x = x.outer {
		if x.wrapper.runner == h.runner && line == x.line && x.admitted.Load() &&
			x.info.RequestURI == r.RequestURI && strings.HasSuffix(x.info.URL.Path, r.URL.Path) {
			return x
		}
	}
	return nil
}

func (x *exchange) serve() {
	x.shareRequest()
	returned := false
	defer func() { x.finish(returned) }()
	x.run.Stages()

	switch failure, early := x.run.Result(); {
	case failure != nil:
		x.fail(failure)
	case x.writer.status != 0: // a stage after generate_page is too late to answer
	case early != nil:
		x.call(x.run.AnswerContext(), early.(*answer).handler) //nolint:forcetypeassert // The only host.Answer.
	case x.wrapper.next == nil:
		http.NotFound(&x.writer, x.original)
	}
	returned = true
}

// Handle implements host.Handler.
func (x *exchange) Handle(ctx context.Context) error {
	x.handled = true
	x.admitted.Store(true)
	x.call(ctx, x.wrapper.next)
	if x.writer.status == 0 {
		return x.Err()
	}
	return x.late
}

// call runs a handler on the request's own goroutine.
func (x *exchange) call(ctx context.Context, h http.Handler) {
	x.guarded(ctx, func(r *http.Request) { h.ServeHTTP(x.writer.exposed(), r) })
}

// guarded records a panic of fn. It panics again from the deferred call, where
// the frames of the first are still on the stack for the server's log.
func (x *exchange) guarded(ctx context.Context, fn func(*http.Request)) {
	returned := false
	defer func() {
		if returned {
			return
		}
		x.crashed = true
		v := recover()
		if v == http.ErrAbortHandler { //nolint:errorlint // net/http compares in the same way.
			x.run.Crashed(lifecycle.OutcomeCanceled, http.ErrAbortHandler)
		} else {
			x.run.Crashed(lifecycle.OutcomePanic, &lifecycle.PanicError{Value: v, Stack: debug.Stack()})
		}
		if v != nil { // or else runtime.Goexit goes on by itself
			panic(v)
		}
	}()
	x.applyEdits(false)
	fn(x.handOver(ctx))
	returned = true
}

func (x *exchange) fail(failure *lifecycle.Error) {
	over := x.Err() != nil
	switch {
	case x.handled && over && failure.Command == host.HandlerName && failure.Module == "":
		// The handler knew, and the answer is its own.
	case over && failure.Outcome == lifecycle.OutcomeCanceled:
		if x.writer.status == 0 {
			// A client that closed only its sending half must not read a 200.
			x.writer.WriteHeader(host.StatusClientLeft)
		}
	case x.writer.status != 0:
		logFailure(x.run.ErrorContext(), failure)
	default:
		x.guarded(x.run.ErrorContext(), func(r *http.Request) { x.wrapper.answerError(&x.writer, r, failure) })
	}
}

// finish ends the line, however the request's goroutine leaves.
func (x *exchange) finish(returned bool) {
	x.admitted.Store(false)
	failure, _ := x.run.Result()
	if !returned && !x.crashed && failure != nil {
		logFailure(x.run.ErrorContext(), failure) // a command ended this goroutine
	}

	status := x.writer.status
	switch {
	case status != 0:
		if status >= http.StatusInternalServerError && errors.Is(x.late, context.Canceled) {
			status = host.StatusClientLeft
		}
	case failure != nil && failure.Outcome == lifecycle.OutcomeCanceled && x.Err() != nil:
		status = host.StatusClientLeft
	case returned:
		status = http.StatusOK
	default:
		status = http.StatusInternalServerError
	}
	if x.writer.status == 0 && returned {
		// The status is left to the server, or to middleware further out.
		x.stamp()
		if x.writer.timingIsTrailer() {
			x.writer.sendTiming(status)
		}
	}
	if x.writer.status == 0 {
		x.firstByte = -1
	}
	if x.untell != nil {
		x.untell()
	}
	x.takeBack()
	x.run.End(x.finalRoute(), status, x.firstByte)
}

// stamp completes the response's header, right before it goes out.
func (x *exchange) stamp() {
	x.applyEdits(true)
	if x.run == nil {
		return
	}
	x.firstByte, x.late = x.run.Elapsed(), x.Err()
	if x.timing {
		rec := x.run.SoFar(x.firstByte)
		x.writer.addTiming(serverTiming(&rec))
	}
}

// stream notes that the response goes on at the client's pace. With listen, it
// is one that would never end unless a shutdown told it to.
func (x *exchange) stream(listen bool) {
	if x.run == nil {
		return
	}
	x.run.Streaming()
	if listen && x.untell == nil {
		x.untell = tellAtShutdown(x, x.writer.Header(), x.run.Interrupt)
	}
}
