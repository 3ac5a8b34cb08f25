package lifecycle

import (
	"context"

	"github.com/stageline/stageline/internal/names"
)

// This file lets package spareport show the observers a run that a browser made.

func (r *Runner) reportedLine(def definition) func() *line {
	return r.lateLine(func() *line {
		l := r.compile(def, false)
		l.name = names.BrowserPrefix + l.name
		return l
	})
}

// Reported returns the plan of a line as browsers run it, under its prefixed
// name, and attaches the observers to it.
func (p *privateRunner) Reported(line Line) (LinePlan, error) {
	v, err := (*Runner)(p).lookUp(line)
	if err != nil {
		return LinePlan{}, err
	}
	return v.reported().plan(), nil
}

// Report shows the observers a run that a browser made. The caller has checked
// rec against the plan that Reported gave for line, and set Start, Route, the
// budgets, and every Begin, End and Outcome; Report derives the rest. A step
// must follow its parent.
func (p *privateRunner) Report(line Line, rec *Record) {
	l := p.lines[line].reported()
	o := &observed{rec: *rec, hooks: l.hooks}
	rec = &o.rec
	rec.Line, rec.Duration = l.name, rec.End-rec.Begin
	for i := range rec.Stages {
		s := &rec.Stages[i]
		for k := range s.Commands {
			s.Commands[k].Duration = s.Commands[k].End - s.Commands[k].Begin
		}
		if s.Outcome != OutcomeSkipped {
			s.settle()
		}
	}
	times := make([]stepTimes, len(rec.Steps))
	for i, s := range rec.Steps {
		times[i].interval = interval{mark{at: s.Begin}, mark{at: s.End}}
	}
	measureSteps(rec.Steps, times, 0, noCut)
	o.traceRun(context.Background(), nil)
	o.publishLineEnd(nil)
	o.publishEnd()
}
