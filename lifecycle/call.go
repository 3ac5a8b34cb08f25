package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/pattern"
)

// Call is a run as the transport that serves it sees it. A transport calls
// [Runner.Begin], then [Call.Do], and in every case [Call.End], best with defer.
// Those belong to one goroutine. Commit and Stream may be called from any.
//
// A Call is never pooled: a goroutine that outlives its request keeps this one,
// and cannot meet another.
type Call struct {
	observed
	runner  *Runner
	line    *line
	request *Request // nil for a run that serves none
	page    *pattern.Page
	outer   *Run // the run around this one whose values it sees, if any
	start   time.Time
	// action is the pattern of the narrowest page action that matches, if any.
	action      *pattern.Pattern
	beforeClear func(context.Context)

	// stages and commands are the memory of the record. Observers can write to it,
	// so the engine reads only what it has written since they last had it.
	stages      []StageRecord
	commands    []CommandRecord
	invocations []invocation // in the order of commands

	// root is the caller's context with the trace, and a frame outside any command.
	root frame
	// commandCtx is the context of commands. It is nil if there is neither a command
	// nor a provider.
	commandCtx *follower
	endClear   context.CancelFunc // ends the context of clear, if there is one

	// These belong to the goroutine that runs the stages.
	clock           time.Duration // the latest boundary
	done, ended     bool          // whether Do and End have been called
	answered        bool          // whether a command has answered early
	skipClear       bool
	err             error  // the failures so far of close, clear and clean-ups
	callerCancelled *Error // the answer ended because the caller had left

	parallel sync.WaitGroup
	position position
	flight   flightLink
	sampling runSampling

	// These are written under mu, and may be read without it.
	failure   atomic.Pointer[Error]
	aborted   atomic.Pointer[error] // what Abort was given
	lineEnded atomic.Bool
	finished  atomic.Bool

	mu        sync.Mutex
	answering *answering // while the handler or an early answer runs
	cut       mark       // where a stream began; noCut without one
	endAnswer context.CancelCauseFunc
	answer    answering // the memory of answering

	values scope
	steps  lazyStepLog
}

// Begin starts a run of line, which is in flight until its clear has ended. It
// is how a transport such as a queue serves a call; [Runner.Run] is the short form.
//
// Commands get a context with the values and the deadline of ctx. It ends when
// the run fails, is aborted or ends, and with ctx only until [Call.Commit]. If
// req is not nil, the end of ctx skips no stage: commands see it and decide.
//
// After an error there is no run, and nothing to end.
func (r *Runner) Begin(ctx context.Context, line Line, req *Request, opts ...RunOption) (*Call, error) {
	var cfg runConfig
	if len(opts) > 0 {
		cfg = configure(opts)
	}
	l, err := r.lineFor(line, req)
	if err != nil {
		return nil, err
	}
	if cfg.err != nil {
		return nil, cfg.err
	}
	if req != nil && req.URL != nil {
		cfg.method, cfg.host, cfg.url = req.Method, req.Host, req.URL
	}

	call := &Call{runner: r, line: l, request: req, beforeClear: cfg.beforeClear, cut: noCut}
	if !cfg.apart {
		call.outer = r.visibleRun(ctx)
	}
	if line == LineClose {
		r.ready.Store(false)
		if !cfg.noWait {
			call.err = r.awaitRuns(ctx)
		}
	}
	call.layOut(&cfg)
	switch line {
	case LineInit:
		r.unfinishedInit.Store(call)
	case LineClose:
	default:
		r.running.add()
	}
	call.begin(ctx)
	return call, nil
}

// Prepare attaches the observers to line as it runs with a handler. A transport
// calls it when it is set up, so that the line's series exist before the first call.
func (r *Runner) Prepare(line Line) error {
	_, err := r.lineFor(line, &Request{Handler: true})
	return err
}

func (call *Call) begin(ctx context.Context) {
	call.start = time.Now()
	call.rec.Start = call.start
	if req := call.request; req != nil {
		call.rec.Served, call.rec.HTTP, call.rec.RPC = true, req.HTTP, req.RPC
	}
	ctx = call.traceRun(ctx, call.request)
	call.beginSampling(ctx)
	call.root = frame{Context: ctx, at: Run{call: call}}

	handlerOnly := len(call.invocations) == 1 && call.invocations[0].decl.plan.Handler
	switch {
	case handlerOnly && len(call.runner.providers) == 0:
	case ctx.Done() == nil:
		call.commandCtx = new(follower)
		call.commandCtx.startAlone(ctx)
	default:
		call.commandCtx = new(follower)
		call.commandCtx.start(ctx, ctx)
	}
	if f := call.hooks.flights; f != nil {
		f.add(call)
	}
}

func (call *Call) elapsed() time.Duration { return time.Since(call.start) }

// Do runs the stages before clear, and returns why the run failed, as an
// [*Error], or nil. The handler runs on this goroutine, after the other commands
// of generate_page, unless a command has failed or answered. handler is nil
// exactly when [Request.Handler] is not set.
//
// The handler's context is a child of the caller's, and also ends on [Run.Abort]
// and [Call.End]. Its error is the run's failure, unless it is
// [context.Canceled]: that says that the caller has left, and is only recorded.
// Its panic is recorded and goes on upward.
func (call *Call) Do(handler func(context.Context) error) error {
	if call.done || call.ended {
		return errors.New("stageline: Do was called twice, or after End")
	}
	call.done = true
	switch wanted := call.request != nil && call.request.Handler; {
	case wanted != (handler != nil):
		err := fmt.Errorf("Do needs a handler exactly when Request.Handler is set, and that is %v", wanted)
		call.fail(&Error{Line: call.line.name, Outcome: OutcomeError, Err: err})
	case call.request == nil || call.admit():
		call.runStages(handler)
	}
	if failure := call.failed(); failure != nil {
		return failure
	}
	return nil
}

// Commit says that the answer is about to reach the caller. From then on neither
// the caller's leaving nor its deadline ends the context of commands, so that
// clear can finish what the answer has promised. It returns the time since the
// run began.
func (call *Call) Commit() time.Duration {
	call.commandCtx.detach()
	call.mu.Lock()
	defer call.mu.Unlock()
	now := call.elapsed()
	if a := call.answering; a != nil {
		a.command.pauses.progress(now)
	}
	return now
}

// Stream says whether the answer is a stream from now on. The rest of a stream
// counts in no duration and no budget. Stream(false) takes that back.
func (call *Call) Stream(on bool) {
	call.mu.Lock()
	defer call.mu.Unlock()
	switch {
	case !on:
		call.cut = noCut
	case call.cut != noCut || call.lineEnded.Load():
	case call.answering != nil:
		call.cut = call.answering.command.markProgress(call.elapsed())
	default:
		call.cut = mark{at: call.elapsed()}
	}
}

// Context returns the caller's context with the run's values and trace. The run's
// failure does not end it, so it serves for reporting that failure.
func (call *Call) Context() context.Context { return &call.root }

// Record returns the record as it stands, with what is still running counted up
// to now. It may be called by the handler, after Do, and after [Call.EndAndWait].
func (call *Call) Record() Record {
	rec := call.rec
	if call.ended {
		return rec
	}
	call.mu.Lock()
	now, cut := call.elapsed(), call.cut
	rec.Route, rec.Stages = call.actionRoute(), slices.Clone(call.stages)
	if failure := call.failed(); failure != nil {
		rec.Outcome, rec.Err = failure.Outcome, failure
	}
	if a := call.answering; a != nil {
		s := &rec.Stages[a.command.stage]
		s.Commands = slices.Clone(s.Commands)
		s.extend(a.command.index, a.begin.until(a.command.mark(now), cut), now)
		s.Outcome, s.Commands[a.command.index].Outcome = OutcomeOK, OutcomeOK
	}
	call.mu.Unlock()
	rec.End, rec.Duration = now, lineDuration(rec.Stages, now, cut)
	rec.Steps = call.steps.snapshot(call, now, cut)
	return rec
}

// End ends the line, and commits the call if that has not been done. Whatever
// clear has to do goes on in the background, where its failures are logged; the
// close line waits for it. Later calls do nothing.
func (call *Call) End(result Result) {
	if call.ended {
		return
	}
	handedOver := false
	// This is deferred because an observer may call runtime.Goexit.
	defer func() {
		if !handedOver {
			call.finish()
		}
	}()
	call.endLine(&result)
	if !call.needsClear() {
		return
	}
	handedOver = true
	call.runner.backlog.add(call)
	go func() {
		defer call.finish()
		defer call.runner.backlog.remove(call)
		defer call.logClearFailure()
		call.clear()
	}()
}

// EndAndWait is [Call.End] with clear on this goroutine. It returns every failure
// of the run: an [*Error], or several joined where clear or close add their own.
func (call *Call) EndAndWait(result Result) (err error) {
	if call.ended {
		return errors.New("stageline: the call has ended already")
	}
	defer call.finish()
	defer func() {
		call.clear()
		err = join(call.lineErr(), call.err)
	}()
	call.endLine(&result)
	if call.beforeClear != nil && call.lineErr() == nil && call.err == nil {
		call.beforeClear(&call.root)
	}
	return nil
}
