package lifecycle

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/stageline/stageline/internal/hook"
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
	labeler      hook.Labeler
	labelers     int
	flights      *flights
	panicLog     logLimit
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

type hooksMethods = private.Methods[privateHooks]

// observed is a record on its way to the observers of its line.
type observed struct {
	rec    Record
	hooks  *Hooks
	tracer hook.Tracer
}

func (o *observed) publishLineEnd(attrs []slog.Attr) {
	if o.tracer != nil {
		o.guard(func() { o.tracer.LineEnded(attrs) })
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
	if p := protect(fn); p != nil && o.hooks.panicLog.allow() {
		logFailure(context.Background(), "stageline: an observer panicked", fmt.Errorf("%w\n\n%s", p, p.Stack), o.rec.Trace.ID)
	}
}
