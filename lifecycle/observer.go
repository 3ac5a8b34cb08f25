package lifecycle

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/host"
	"github.com/stageline/stageline/internal/private"
)

// Observer turns records into something to look at.
type Observer interface {
	// Attach registers hooks for one line, before its first run: the place to
	// prepare whatever depends on the plan alone. It is called for each line of
	// each Runner, and once more for a line that gains a wrapped handler or is
	// reported by browsers. Calls may overlap with each other and with runs.
	Attach(h *Hooks)
}

// ObserverFunc is an [Observer] that gets the record of each run, after clear.
type ObserverFunc func(*Record)

// Attach implements [Observer].
func (f ObserverFunc) Attach(h *Hooks) { h.OnEnd(f) }

// Hooks is where an observer registers for one line. Its methods may be called
// only during Attach.
//
// Hooks run on the run's goroutine, for many runs at once, so they must be
// quick and safe for concurrent use. A panic in one is logged, and harms
// neither the run nor other hooks.
type Hooks struct {
	hooksMethods
	line         *line
	lineEnd, end []func(*Record)
	tracing      tracing
	flights      *flights
	lastPanicLog atomic.Int64
}

// Plan returns the line that the hooks are for, without the stages that have no
// commands. Records follow its order.
func (h *Hooks) Plan() LinePlan { return h.line.plan() }

// OnLineEnd calls fn when the line has ended and clear has not yet begun, so
// that a slow clear hides nothing. The record is valid only during the call.
func (h *Hooks) OnLineEnd(fn func(*Record)) { h.lineEnd = append(h.lineEnd, fn) }

// OnEnd calls fn after clear, with the final record.
func (h *Hooks) OnEnd(fn func(*Record)) { h.end = append(h.end, fn) }

// InFlight turns on the tracking of the line's runs, and returns a function
// that lists those under way. That function may be called at any time.
func (h *Hooks) InFlight() func() []Flight {
	if h.flights == nil {
		h.flights = new(flights)
	}
	return h.flights.list
}

type hooksMethods = private.Methods[*tracing]

// tracing is the one hook that may change a run's contexts. It is not public,
// because every other observer relies on it having run first.
type tracing struct {
	start host.Tracer[Record]
	count int
}

// SetTracer installs the line's tracer.
func (t *tracing) SetTracer(start host.Tracer[Record]) {
	t.start = start
	t.count++
}

// observed is a record on its way to the observers of its line.
type observed struct {
	rec    Record
	hooks  *Hooks
	tracer host.RunTracer
}

func (o *observed) traceRun(ctx context.Context, req *host.Request) context.Context {
	if start := o.hooks.tracing.start; start != nil {
		o.guard(func() { ctx, o.tracer = start(ctx, &o.rec, req) })
	}
	return ctx
}

func (o *observed) sampled() bool { return o.tracer != nil && o.rec.Trace.Sampled }

func (o *observed) traceStage(ctx context.Context, stage int) context.Context {
	if o.sampled() {
		o.guard(func() { ctx = o.tracer.Stage(ctx, stage) })
	}
	return ctx
}

func (o *observed) traceCommand(ctx context.Context, stage, command int) context.Context {
	if o.sampled() {
		o.guard(func() { ctx = o.tracer.Command(ctx, stage, command) })
	}
	return ctx
}

func (o *observed) traceStep(ctx context.Context, s *StepRecord) context.Context {
	if o.sampled() {
		o.guard(func() { ctx = o.tracer.Step(ctx, s.Name, s.Begin) })
	}
	return ctx
}

func (o *observed) publishLineEnd() {
	if o.tracer != nil {
		o.guard(o.tracer.LineEnded)
	}
	for _, fn := range o.hooks.lineEnd {
		o.guard(func() { fn(&o.rec) })
	}
}

func (o *observed) publishEnd() {
	if o.tracer != nil {
		o.guard(o.tracer.Ended)
	}
	for _, fn := range o.hooks.end {
		o.guard(func() { fn(&o.rec) })
	}
}

// guard keeps an observer's panic away from the run. A broken observer panics
// on every run, so the log hears of it once a minute.
func (o *observed) guard(fn func()) {
	defer func() {
		v := recover()
		if v == nil {
			return
		}
		now, last := time.Now().Unix(), o.hooks.lastPanicLog.Load()
		if now-last >= 60 && o.hooks.lastPanicLog.CompareAndSwap(last, now) {
			p := newPanicError(v)
			logFailure(context.Background(), "stageline: an observer panicked", fmt.Errorf("%w\n\n%s", p, p.Stack), o.rec.Trace.ID)
		}
	}()
	fn()
}
