package lifecycle

import (
	"context"
	"maps"
	"sync"

	"github.com/stageline/stageline/internal/host"
	"github.com/stageline/stageline/internal/private"
)

// inside is a Runner as packages httpline and spa see it, through package private.
type inside Runner

type runnerMethods = private.Methods[*inside]

// Ready reports whether init has succeeded and no shutdown has begun.
func (in *inside) Ready() bool { return in.ready.Load() }

// Withdraw marks the beginning of a shutdown.
func (in *inside) Withdraw() { in.ready.Store(false) }

// AwaitClear waits for the clear work of earlier requests.
func (in *inside) AwaitClear(ctx context.Context) error { return in.backlog.drain(ctx) }

// Close runs the close line without that wait.
func (in *inside) Close(ctx context.Context) error {
	_, err := (*Runner)(in).run(ctx, LineClose, &runConfig{})
	return err
}

// InFlight lists the runs of LineInit or LineClose.
func (in *inside) InFlight(line Line) []Flight { return in.lines[line].plain.hooks.flights.list() }

// Continue is Run for a browser: the run starts with the values that were set
// in from, which may be nil, and runs page actions only if asked to. The Run
// and the Record are nil only if the line or the page is invalid.
//
// show, if not nil, is called after a line that succeeded and before its clear
// stage and clean-ups, while the run's values are still good.
func (in *inside) Continue(ctx context.Context, line Line, from *Run, actions bool, show func(context.Context), opts ...RunOption) (*Run, *Record, error) {
	cfg := configure(opts)
	cfg.noActions, cfg.show = !actions, show
	if from != nil {
		if inherited := from.run.values.snapshot(); inherited != nil {
			maps.Copy(inherited, cfg.values)
			cfg.values = inherited
		}
	}
	ran, err := (*Runner)(in).run(ctx, line, &cfg)
	if ran == nil {
		return nil, nil, err
	}
	return &ran.root.at, &ran.rec, err
}

// lateLine attaches the observers to a line when it is first needed.
func (r *Runner) lateLine(compile func() *line) func() *line {
	return sync.OnceValue(func() *line {
		l := compile()
		if err := r.attach(l); err != nil {
			logFailure(context.Background(), "stageline: an observer panicked", err, TraceID{})
		}
		return l
	})
}

func (r *Runner) reportedLine(def definition) func() *line {
	return r.lateLine(func() *line {
		l := r.compile(def, nil)
		l.name = host.BrowserPrefix + l.name
		return l
	})
}

// Reported returns the plan of a line as browsers run it, under its prefixed
// name, and attaches the observers to it.
func (in *inside) Reported(line Line) (LinePlan, error) {
	v, err := (*Runner)(in).lookUp(line)
	if err != nil {
		return LinePlan{}, err
	}
	return v.reported().plan(), nil
}

// Report shows the observers a run that a browser made. The caller has checked
// rec against the plan that Reported gave for line, and set Start, Route, the
// budgets, and every Begin, End and Outcome; Report derives the rest. A step
// must follow its parent.
func (in *inside) Report(line Line, rec *Record) {
	l := in.lines[line].reported()
	o := &observed{rec: *rec, hooks: l.hooks}
	rec = &o.rec
	rec.Line = l.name
	rec.count(-1)
	for i := range rec.Stages {
		rec.Stages[i].settle(-1)
	}
	for i := range rec.Steps {
		rec.Steps[i].count(-1)
	}
	o.traceRun(context.Background(), nil)
	o.publishLineEnd()
	o.publishEnd()
}
