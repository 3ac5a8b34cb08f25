// Package host holds the contracts between the engine and the packages that
// drive it (httpline, spa) or trace it (trace).
package host

import (
	"context"
	"net/url"
	"time"
)

// BrowserPrefix starts the name of every line that a browser reported.
const BrowserPrefix = "browser:"

// HandlerName is the command that a wrapped handler runs as, in no module.
const HandlerName = "handler"

// StatusClientLeft is the status of a request that nobody waited for.
const StatusClientLeft = 499

// Request is what the engine and the tracer need of an HTTP request beyond
// what the record shows to every observer.
type Request struct {
	RequestURI string
	URL        *url.URL
	Method     string // as sent
	Host       string
	RemoteAddr string
	Proto      string
	TLS        bool
	// Header may be read only until the first stage starts: after that the
	// handler is free to change it.
	Header map[string][]string
	// Public means that the caller's trace context is not to be trusted.
	Public bool
	// Handler is the wrapped handler, or nil.
	Handler Handler
	// MaxPendingClear is the backlog at which the request waits at the entrance.
	MaxPendingClear int
}

// Handler is the last command of generate_page. The engine does not recover
// its panic: the handler reports that itself, on its way up.
type Handler interface {
	Handle(ctx context.Context) error
}

// Answer is an error with which a command ends the line early, and well.
type Answer interface {
	error
	EarlyAnswer()
}

// Tracer starts the trace of one run and writes its ids into the record. R is
// lifecycle.Record, which this package cannot import. req is nil without HTTP.
type Tracer[R any] func(ctx context.Context, rec *R, req *Request) (context.Context, RunTracer)

// RunTracer turns one run into spans. It takes all times from the record, and
// addresses its parts by their position there. Stage, Command and Step are
// called only for a sampled run; Step from any goroutine, one at a time. A part
// that ran without such a call gets its span when its line or its run ends.
type RunTracer interface {
	Stage(ctx context.Context, stage int) context.Context
	Command(ctx context.Context, stage, command int) context.Context
	Step(ctx context.Context, name string, begin time.Duration) context.Context
	// LineEnded and Ended come before the hooks of the same name, so that
	// every observer learns whether the trace was kept.
	LineEnded()
	Ended()
}

// OtherMethod stands for every method that is not known.
const OtherMethod = "_OTHER"
