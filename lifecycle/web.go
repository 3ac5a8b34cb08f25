package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stageline/stageline/internal/host"
	"github.com/stageline/stageline/internal/names"
)

// maxRoutes bounds the distinct routes of a Runner, in case a router's glue
// hands over raw paths.
const maxRoutes = 2000

// webRun is a run that httpline drives: Begin, Stages, and then End, whatever
// happened in between.
type webRun struct {
	run     *run
	req     *host.Request
	http    HTTPRecord
	handler *slot // while the handler runs
	// lingers: work may follow the response, so the run's context has to
	// outlive the request's.
	lingers   bool
	unfollow  func() bool
	stopTimer context.CancelFunc
	// answer is the context of handlers in a run that lingers. It is the request's
	// own child, so that they see the request end exactly as they would unwrapped.
	answer *cancelable
}

func (r *Runner) handledLine(def definition) func() *line {
	return r.lateLine(func() *line {
		return r.compile(def, &commandDecl{plan: CommandPlan{Name: host.HandlerName}, stepNames: names.NewSet(maxStepNames)})
	})
}

// Prepare attaches the observers to the lines that a wrapped handler will end,
// so that their series exist before the first request.
func (in *inside) Prepare(anyLine bool) {
	for _, def := range in.definitions {
		if def.line == LineCustomer || anyLine && !def.line.once() && slices.Contains(def.stages, StageGeneratePage) {
			in.lines[def.line].handled()
		}
	}
}

// Begin starts the run for a request. method is the label for req.Method.
func (in *inside) Begin(ctx context.Context, name Line, method string, req *host.Request) (*webRun, error) {
	v, err := (*Runner)(in).lookUp(name)
	if err != nil {
		return nil, err
	}
	if name.once() {
		return nil, fmt.Errorf("stageline: line %q cannot run for a request; choose another", name)
	}
	l, handlers := v.plain, 0
	if req.Handler != nil {
		l, handlers = v.handled(), 1
	}
	r := (*Runner)(in).newRun(l, &runConfig{method: req.Method, url: req.URL}, req.Host)
	w := &webRun{
		run: r, req: req, http: HTTPRecord{Method: method, Path: req.URL.Path},
		lingers: len(r.slots) > handlers || len(in.providers) > 0,
	}
	r.web, r.rec.HTTP = w, &w.http
	r.begin(ctx, req)
	return w, nil
}

// linger makes the run's context follow the request's only until End. net/http
// cancels that one as soon as the handler returns, which would roll back the
// transaction that clear is about to commit.
func (w *webRun) linger() {
	r, request := w.run, w.run.root.Context
	r.ctx.Context, w.answer = &r.detached, &cancelable{Context: request}
	deadline, timed := request.Deadline()
	if timed {
		r.ctx.Context, w.stopTimer = context.WithDeadline(&r.detached, deadline)
	}
	w.unfollow = context.AfterFunc(request, func() {
		if !timed || !errors.Is(request.Err(), context.DeadlineExceeded) {
			r.ctx.cancel(context.Cause(request))
		}
	})
}

// Stages runs the line up to clear, the handler included.
func (w *webRun) Stages() {
	r := w.run
	if limit := int64(w.req.MaxPendingClear); r.runner.backlog.size.Load() >= limit {
		admitted := r.runner.backlog.waitBelow(&r.ctx, limit)
		r.clock = r.elapsed()
		if !admitted && r.stopped("") {
			return
		}
	}
	r.runBody()
}

// Result returns why the line failed, or else the early answer, if any.
func (w *webRun) Result() (*Error, host.Answer) {
	if failure := w.run.failed(); failure != nil {
		return failure, nil
	}
	return nil, w.run.answer
}

func (w *webRun) handle(ctx context.Context, s *slot) {
	if w.lingers {
		ctx = w.answer
	}
	s.begin(ctx, w.run.clock)
	w.handler = s
	err := w.req.Handler.Handle(&s.frame)
	w.handler = nil
	s.end(s.judge(err, nil))
}

// AnswerContext is for the handler of an early answer.
func (w *webRun) AnswerContext() context.Context {
	if w.lingers {
		return &frame{Context: w.answer, at: w.run.root.at}
	}
	return &frame{Context: &w.run.ctx, at: w.run.root.at}
}

// ErrorContext has the run's values, and is not cancelled by its failure.
func (w *webRun) ErrorContext() context.Context { return &w.run.root }

// Crashed records a panic that is on its way up through a handler.
func (w *webRun) Crashed(outcome Outcome, err error) {
	if w.handler != nil {
		w.handler.end(outcome, err)
		return
	}
	w.run.fail(&Error{Line: w.run.line.name, Outcome: outcome, Err: err})
}

// Elapsed reads the run's clock.
func (w *webRun) Elapsed() time.Duration { return w.run.elapsed() }

// Streaming notes that the rest of the response is no sign of a stuck stage.
func (w *webRun) Streaming() { w.run.streaming.Store(true) }

// Interrupt asks a stream to end, without failing the run.
func (w *webRun) Interrupt(cause error) { w.run.cancel(cause) }

// Lingers reports whether code other than the handler may look at the request.
func (w *webRun) Lingers() bool { return w.lingers }

// ActionRoute is the route of the narrowest page action that matched.
func (w *webRun) ActionRoute() string { return w.run.actionRoute() }

// SoFar returns the record as it stands at the first byte, with what is still
// running counted up to now. Only a handler may call it.
func (w *webRun) SoFar(now time.Duration) Record {
	r := w.run
	rec := Record{Stages: slices.Clone(r.rec.Stages), Trace: r.rec.Trace}
	rec.End = now
	if h := w.handler; h != nil {
		s := &rec.Stages[h.at.stage]
		s.Commands = slices.Clone(s.Commands)
		c := &s.Commands[h.at.command]
		s.End, s.Outcome, c.End, c.Outcome = now, OutcomeOK, now, OutcomeOK
	}
	r.steps.mu.Lock()
	defer r.steps.mu.Unlock()
	rec.Steps = r.steps.appendTo(nil, now, -1)
	return rec
}

// End ends the line. Whatever clear has to do goes on in a goroutine, which the
// close line waits for. A negative firstByte means that nothing was written.
func (w *webRun) End(route string, status int, firstByte time.Duration) {
	r := w.run
	if w.lingers {
		w.unfollow()
		w.answer.end()
	}
	if w.req.Handler == nil || r.answer != nil || r.failed() != nil {
		r.clock = r.elapsed() // the answer was written after the last stage
	}
	if firstByte < 0 {
		firstByte = r.clock
	}
	if route != "" {
		r.rec.Route = r.runner.routes.Admit(route)
	}
	w.http.Status, w.http.FirstByte, w.http.Streamed = status, firstByte, r.streaming.Load()
	r.endLine()

	if !r.hasClear() && r.values.closeIfIdle() {
		r.finish()
		return
	}
	r.runner.backlog.size.Add(1)
	go func() {
		defer r.runner.backlog.done()
		if err := r.clear(); err != nil {
			logFailure(&r.root, "stageline: clear failed", err, r.rec.Trace.ID)
		}
	}()
}
