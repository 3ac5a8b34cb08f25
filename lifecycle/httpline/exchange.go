package httpline

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/panics"
	"github.com/stageline/stageline/lifecycle"
)

// exchange is one request and its response. It is also the context under the
// run's, through which commands find it.
type exchange struct {
	context.Context
	wrapper *wrapper
	outer   *exchange
	// sameRequest is outer, or nil if this is a request that outer's handler has made.
	sameRequest *exchange
	line        lifecycle.Line
	call        *lifecycle.Call
	request     lifecycle.Request
	http        lifecycle.HTTPRecord
	target      target
	writer      writer
	body        *sharedBody // nil if the handler gets the request's own

	// These belong to whoever writes the response.
	original    *http.Request
	handed      *http.Request // the copy that a handler got
	late        error         // why the request was already over at the first byte
	stopTelling func() bool   // undoes tellAtShutdown
	timing      bool          // whether to send Server-Timing
	shared      bool          // whether commands or providers may look at the request
	handled     bool          // whether the wrapped handler was called
	responded   bool          // whether a command has answered early
	invoking    bool          // whether a handler is running, or has panicked
	aborted     bool          // whether a handler has panicked with http.ErrAbortHandler
	broken      bool          // whether the server has broken the answer
	replaced    bool          // whether http.TimeoutHandler has answered in the handler's place

	// admitted means that the commands have let the request through, and it has not ended.
	admitted atomic.Bool

	mu            sync.Mutex
	sent          bool
	streaming     streaming
	template      *http.Request // what commands get copies of
	edits         []headerEdit
	applied       int // how many of edits are in the header
	route         string
	mount         *mount    // the innermost marked mux that the request has reached
	writeDeadline time.Time // zero if none is known
}

// target is what the request was for when it arrived. A handler may change the
// URL afterwards, since copies of a request share it.
type target struct{ uri, path, rawPath, query, pattern string }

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
		http:   lifecycle.HTTPRecord{Method: h.methodLabel(r.Method), Path: r.URL.Path, Scheme: "http", Proto: r.Proto},
		target: target{uri: r.RequestURI, path: r.URL.Path, rawPath: r.URL.RawPath, query: r.URL.RawQuery, pattern: r.Pattern},
	}
	if r.TLS != nil {
		x.http.Scheme = "https"
	}
	x.request = lifecycle.Request{
		Handler: h.next != nil, Responder: x, Method: r.Method, Host: r.Host, URL: r.URL, Header: r.Header, Peer: r.RemoteAddr,
		Public: h.public != nil && h.public(r), HTTP: &x.http, MaxPendingClear: h.maxPendingClear,
	}
	x.writer = writer{ResponseWriter: w, x: x, implied: http.StatusOK, declared: -1}
	x.sameRequest = x.findSameRequest()
	switch timeout := writeTimeout(x.Context); {
	case x.sameRequest != nil:
		x.writeDeadline = outer.deadline()
	case outer != nil && serverWriter(w) == nil: // a sub-request, whose answer goes to no connection
	case timeout > 0:
		x.writeDeadline = time.Now().Add(timeout)
	}
	return x
}

func (x *exchange) serve() {
	returned := false
	defer func() { x.finish(returned) }()
	x.shareRequest()

	var handler func(context.Context) error
	if x.request.Handler {
		handler = x.handle
	}
	err := x.call.Do(handler)
	switch failure, failed := errors.AsType[*lifecycle.Error](err); {
	case x.aborted:
	case failed:
		x.fail(failure)
	case !x.request.Handler && !x.responded:
		http.NotFound(&x.writer, x.original)
	}
	if x.aborted {
		panic(http.ErrAbortHandler)
	}
	returned = true
}

func (x *exchange) handle(ctx context.Context) error {
	x.handled = true
	x.admitted.Store(true)
	return x.invoke(ctx, x.wrapper.next)
}

// invoke runs a handler on the request's own goroutine, and returns what is wrong
// with its answer. http.ErrAbortHandler is no crash, so it is caught here to be
// judged, and serve panics with it again.
func (x *exchange) invoke(ctx context.Context, h http.Handler) error {
	x.applyEdits(false)
	x.writer.run = lifecycle.Current(ctx)
	r := x.handOver(ctx)
	x.invoking = true
	x.aborted = panics.Catch(http.ErrAbortHandler, func() { h.ServeHTTP(x.writer.exposed(), r) })
	x.invoking = false
	err := x.judge()
	x.broken = err != nil && !errors.Is(err, context.Canceled)
	return err
}

// finish ends the line, however the request's goroutine leaves.
func (x *exchange) finish(returned bool) {
	x.admitted.Store(false)
	// This is deferred because the writer and the log's handler are the program's code, and may panic.
	result := lifecycle.Result{ServerFault: true}
	defer func() { x.call.End(result) }()
	if !returned && !x.invoking && !x.aborted {
		if err := x.call.Record().Err; err != nil {
			logFailure(x.call.Context(), err) // a command has ended this goroutine
		}
	}

	status := x.finalStatus(returned)
	x.http.Status = status
	switch {
	case x.writer.status != 0:
	case returned:
		// The status is left to the server, or to middleware further out.
		x.stamp()
		if x.writer.timingIsTrailer() {
			x.writer.sendTiming(http.StatusOK)
		}
	default:
		x.http.FirstByte = x.call.Commit()
	}
	if x.stopTelling != nil {
		x.stopTelling()
	}
	x.takeBack()
	result.Route = x.finalRoute()
	result.ServerFault = status >= http.StatusInternalServerError || x.broken || !returned && !x.aborted
	if x.handled && status != http.StatusNotFound {
		x.wrapper.routeCheck.observe(result.Route, x.target.path)
	}
}

// finalStatus is the status that the client got, or 499 for one that did not stay for it.
func (x *exchange) finalStatus(returned bool) int {
	status := x.writer.status
	switch {
	case x.replaced:
		return http.StatusServiceUnavailable
	case status >= http.StatusInternalServerError && x.late != nil && x.clientLeft():
		return statusClientLeft // the handler has only reported that the client left
	case status != 0:
		return status
	case (returned || x.aborted) && !x.broken && x.Err() != nil && x.clientLeft():
		return statusClientLeft
	case returned:
		return http.StatusOK
	}
	return http.StatusInternalServerError
}

// stamp completes the response's header, right before it goes out.
func (x *exchange) stamp() {
	x.applyEdits(true)
	if x.call == nil {
		return
	}
	x.http.FirstByte, x.late = x.call.Commit(), x.Err()
	if x.timing {
		rec := x.call.Record()
		x.writer.addTiming(serverTiming(&rec))
	}
	x.streamIfAsked()
}
