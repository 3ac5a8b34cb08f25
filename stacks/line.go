package stacks

import (
	"context"
	"iter"
	"runtime/pprof"
	"time"

	"github.com/stageline/stageline/internal/hook"
	"github.com/stageline/stageline/lifecycle"
)

// The profiler labels. Continuous profilers make a series of every label but span_id.
const (
	commandLabel = "lifecycle_command"
	stageLabel   = "lifecycle_stage"
	runLabel     = "span_id"
)

// line labels the commands of one line.
type line struct {
	sampler *Sampler
	names   [][]labels // by stage and command, without a run
	running iter.Seq[hook.Command]
	// shortest is the line's shortest budget, or zero if it has none.
	shortest time.Duration
}

func newLine(s *Sampler, plan lifecycle.LinePlan) *line {
	l := &line{sampler: s}
	note := func(budget time.Duration) {
		if budget > 0 && (l.shortest == 0 || budget < l.shortest) {
			l.shortest = budget
		}
	}
	for _, stage := range plan.Stages {
		note(stage.Budget)
		for _, budget := range stage.PageBudgets {
			note(budget)
		}
		names := make([]labels, len(stage.Commands))
		for i, c := range stage.Commands {
			names[i] = labels{stage: string(stage.Stage), command: c.String()}
			if c.Page != "" {
				names[i].command += " " + c.Page // actions of several pages may share a name
			}
		}
		l.names = append(l.names, names)
	}
	return l
}

// Label puts the labels in the context too, since a pprof.Do inside the command
// would otherwise erase them when it returns.
func (l *line) Label(ctx context.Context, run string, stage, command int) context.Context {
	names := &l.names[stage][command]
	// The keys are in order, which saves pprof from sorting them.
	ctx = pprof.WithLabels(ctx, pprof.Labels(commandLabel, names.command, stageLabel, names.stage, runLabel, run))
	pprof.SetGoroutineLabels(ctx)
	if l.shortest > 0 {
		l.sampler.wakeUp()
	}
	return ctx
}

func (*line) Unlabel(ctx context.Context) { pprof.SetGoroutineLabels(ctx) }

func (l *line) labelsOf(c hook.Command) labels {
	run, stage, command := c.Labels()
	names := l.names[stage][command]
	names.run = run
	return names
}
