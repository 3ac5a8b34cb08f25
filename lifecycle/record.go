package lifecycle

import (
	"encoding/hex"
	"time"
)

// Outcome is how a line, stage, command or step ended.
type Outcome uint8

// The outcomes. Their names, as String gives them, are label values.
const (
	// OutcomeSkipped marks what did not run. It appears in no span or series.
	OutcomeSkipped Outcome = iota
	// OutcomeOK is success, an early answer included.
	OutcomeOK
	// OutcomeError is a returned error.
	OutcomeError
	// OutcomePanic is a panic or runtime.Goexit.
	OutcomePanic
	// OutcomeTimeout is a [Timeout], or any other deadline, that passed.
	OutcomeTimeout
	// OutcomeCanceled is a client that left, an abort or a sibling's failure.
	OutcomeCanceled
)

// String returns "skipped", "ok", "error", "panic", "timeout" or "canceled".
func (o Outcome) String() string {
	names := [...]string{"skipped", "ok", "error", "panic", "timeout", "canceled"}
	if int(o) >= len(names) {
		return "unknown"
	}
	return names[o]
}

// Failed reports an error, a panic or a timeout: the outcomes that are the
// service's own fault.
func (o Outcome) Failed() bool {
	return o == OutcomeError || o == OutcomePanic || o == OutcomeTimeout
}

// Record is the one measurement of a run. Observers share it and must not
// change it. It keeps the run's values alive, so copy what is to be stored.
// Later releases may add fields to it and to its parts.
type Record struct {
	Line Line
	// Route is the template of the page, such as "/products/{id}", or empty.
	Route string
	Start time.Time
	// Timing is that of the line, which ends before clear. Err is an [*Error].
	Timing
	// Stages has one entry for each stage of [Hooks.Plan], in its order.
	Stages []StageRecord
	// Steps are in the order in which they began.
	Steps []StepRecord
	// DroppedSteps counts the steps that ran unmeasured, past the limit of a run.
	DroppedSteps int
	// CleanupErr is what the functions given to [Cleanup] failed with.
	CleanupErr error
	// Cleanup is when those functions ran, after clear. Its outcome is
	// [OutcomeSkipped] if there were none.
	Cleanup Timing
	// Spans are those that other libraries started inside the run, in the order
	// in which they began. DroppedSpans counts those past the limit of a run.
	Spans        []SpanRecord
	DroppedSpans int
	// Annotations are what commands and the handler set on their own spans.
	Annotations []Annotation
	// Cause is nil unless the run broke a budget.
	Cause *Cause
	Trace TraceRecord

	// Served means that the run served a [Request].
	Served bool
	// ServerFault means that the caller got a failure for which this service is
	// to blame, such as a 5xx or a broken answer.
	ServerFault bool
	// Queued is how long the request waited for room in the clear backlog.
	Queued time.Duration
	// HTTP is nil unless the run served an HTTP request.
	HTTP *HTTPRecord
	// RPC is nil unless the run served a gRPC call.
	RPC *RPCRecord
}

// Timing is when a part of a run ran, and how it ended.
type Timing struct {
	// Begin and End are measured from the record's Start.
	Begin, End time.Duration
	// Duration is the server's time, which series and budgets count. It is End
	// minus Begin, less the time spent waiting for the client, and only up to the
	// first byte where a stream began in between.
	Duration time.Duration
	Outcome  Outcome
	Err      error
}

// StageRecord is one stage of a run.
type StageRecord struct {
	Stage Stage
	Timing
	// Budget is the one that applied to this run; zero is none.
	Budget time.Duration
	// Commands leaves out the page actions that did not match.
	Commands []CommandRecord
	// Blocker is the index in Commands of the one that ended last, and Blocking
	// is what the stage would have saved had that command been instant. The handler
	// or an early answer, which follows the other commands, is the Blocker only if it
	// took longer than they did. Both mean nothing for a skipped stage.
	Blocker  int
	Blocking time.Duration
}

// OverBudget reports whether the stage took longer than its budget.
func (s *StageRecord) OverBudget() bool { return s.Budget > 0 && s.Duration > s.Budget }

// CommandRecord is one command of a run.
type CommandRecord struct {
	Plan *CommandPlan
	// Index is the command's position in its [StagePlan].
	Index int
	Timing
}

// StepRecord is one [Step] of a run.
type StepRecord struct {
	Name string
	// Stage and Command lead to the step's command: Stages[Stage].Commands[Command].
	Stage, Command int
	// Parent is the index in Steps of the step around this one, or -1.
	Parent int
	Timing
	// Own is Duration less the time of the steps inside this one.
	Own time.Duration
}

// SpanRecord is a span that another library started inside a run.
type SpanRecord struct {
	// Summary says what the span did, without literals: "SELECT users",
	// "GET api.example.com".
	Summary string
	// Client marks a call to another system.
	Client bool
	// Stage and Command lead to the span's command, as in [StepRecord].
	Stage, Command int
	// Step is the index in Steps of the step around the span, and Parent the
	// index in Spans of the span around it. Each is -1 where there is none.
	Step, Parent int
	// Timing has no Err, since an error's text may hold literals.
	Timing
}

// Annotation is an attribute that a command or the handler set on its own span.
// An event has the key "event", and its name as the value.
type Annotation struct {
	// Stage and Command lead to the command, as in [StepRecord].
	Stage, Command int
	Key, Value     string
}

// HTTPRecord is the request that a run served.
type HTTPRecord struct {
	// Method is a known method, or "_OTHER".
	Method string
	// Path is what the client sent, without the query: any bytes, any length.
	Path string
	// Status is 101 after a hijack, and 499 when the client left unanswered.
	Status int
	// FirstByte is when the response began, measured from the record's Start.
	FirstByte time.Duration
	// Streamed marks a response that was flushed or hijacked, or is a download.
	Streamed bool
	// Scheme is "http" or "https", and Proto is as in "HTTP/1.1".
	Scheme, Proto string
}

// RPCRecord is the gRPC call that a run served.
type RPCRecord struct {
	// Method is "package.Service/Method", or "_OTHER" for one that the server
	// does not have. It is the run's Route too.
	Method string
	// Code is the name of the status that the client got, such as "NOT_FOUND".
	Code string
}

// TraceID is a W3C trace id.
type TraceID [16]byte

// String returns the id in hex, or "" for the zero id of an untraced run.
func (id TraceID) String() string {
	if id == (TraceID{}) {
		return ""
	}
	var buf [2 * len(id)]byte
	hex.Encode(buf[:], id[:])
	return string(buf[:])
}

// TraceRecord is what became of a run's trace. It is zero without tracing.
type TraceRecord struct {
	ID TraceID
	// SpanID is the id of the line's span.
	SpanID [8]byte
	// Sampled means that the sampler chose the run when it started.
	Sampled bool
	// Kept means that its spans were handed on for export: it was sampled, or
	// it was kept for its KeepReason.
	Kept bool
	// Refused means that it had a KeepReason, but the rate limit was reached.
	Refused bool
	// KeepReason is empty for an ordinary run.
	KeepReason KeepReason
}

// KeepReason says why a run's trace is wanted whatever the sampler decided.
type KeepReason string

// The reasons. The first that applies is given.
const (
	// KeepFailure is a run that has [Record.Failed].
	KeepFailure KeepReason = "failure"
	// KeepStatus5xx is a request with a [Record.ServerFault], over any protocol.
	KeepStatus5xx KeepReason = "status_5xx"
	// KeepBudget is a run that was [Record.OverBudget].
	KeepBudget KeepReason = "budget"
)

// Failed reports whether the line, clear or a clean-up ended in an error, a
// panic or a timeout. An optional command does not count.
func (r *Record) Failed() bool {
	for i := range r.Stages {
		if r.Stages[i].Outcome.Failed() {
			return true
		}
	}
	return r.Outcome.Failed() || r.CleanupErr != nil
}

// OverBudget reports whether any stage took longer than its budget.
func (r *Record) OverBudget() bool {
	for i := range r.Stages {
		if r.Stages[i].OverBudget() {
			return true
		}
	}
	return false
}
