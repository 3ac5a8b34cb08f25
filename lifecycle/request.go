package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
)

// ErrOverloaded is why a request is turned away: the clear work of earlier ones
// has filled the backlog, and none of it has ended for a second.
var ErrOverloaded = errors.New("the clear work of earlier requests is stuck")

// Request is what a transport knows about a call when it begins. Every field is
// optional. It must not change once [Runner.Begin] has it, but for the records
// that HTTP and RPC point to, which the transport completes before the call ends.
type Request struct {
	// Handler says that [Call.Do] will be given a handler. It runs as the last
	// command of generate_page, a stage that is added if the line lacks it.
	Handler bool
	// Responder lets commands answer in the handler's place. Without one, every
	// error of a command is a failure.
	Responder Responder
	// Route names the kind of call in series and in the viewer. Like any label
	// value, it comes from a small set.
	Route string
	// Method, Host and URL say which page the call is for, so that page actions
	// and page budgets apply.
	Method, Host string
	URL          *url.URL

	// Header carries the caller's trace context, under names that are lower-case
	// or as net/http writes them. Only Begin reads it.
	Header map[string][]string
	// Public means that the caller may not choose the trace id or force sampling.
	Public bool
	// Name is that of the line's span. The default is the line's own.
	Name string
	// Consumer makes that span a consumer's, as for a queue, and not a server's.
	Consumer bool
	// Peer is the caller's address.
	Peer string
	// Attrs go on that span.
	Attrs []slog.Attr
	// HTTP and RPC become the record's fields of the same name.
	HTTP *HTTPRecord
	RPC  *RPCRecord

	// MaxPendingClear makes the call wait, for as long as its context lasts, while
	// the clear work of that many earlier calls has not ended. With zero it waits
	// at 4,096, and fails with [ErrOverloaded] once that work is stuck.
	MaxPendingClear int
}

// Responder is the part of a transport that turns a command's error into an
// early answer, such as a redirect or a refusal. That answer takes the place of
// the later stages and the handler, and is no failure.
type Responder interface {
	// Rank returns zero if err, which command returned, is a failure. Otherwise it
	// is an answer. Of a stage's answers the highest rank wins, and among equals
	// that of the command which was added first. Calls may overlap.
	Rank(command CommandPlan, err error) int
	// Respond sends the answer that won, once its stage has ended with no failure.
	// tied lists the commands that answered with the same rank, the winner first.
	// Respond is called as a handler is, and its time counts as the winner's.
	Respond(ctx context.Context, answer error, tied []CommandPlan) error
}

// Result is what a transport knows about a call when it ends.
type Result struct {
	// Route replaces the request's, where it is known only now.
	Route string
	// ServerFault becomes the record's, and marks the line's span as an error.
	ServerFault bool
	// Attrs go on the line's span.
	Attrs []slog.Attr
}
