package spareport

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stageline/stageline/internal/pattern"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/internal/wire"
)

const (
	maxDuration     = 5 * time.Minute
	maxDroppedSteps = 1_000_000
)

// errInBrowser stands for every error, since a report has no text of its own.
var errInBrowser = errors.New("reported by a browser, without its cause")

// declaredLine is all that a report of one line may name.
type declaredLine struct {
	plan   lifecycle.LinePlan
	routes map[string]bool
}

func declare(plan lifecycle.LinePlan) *declaredLine {
	l := &declaredLine{plan: plan, routes: map[string]bool{"": true}}
	for _, s := range plan.Stages {
		for _, c := range s.Commands {
			if p, err := pattern.Parse(c.Page); err == nil {
				l.routes[p.Route()] = true
			}
		}
	}
	return l
}

// rebuild makes the record of a report that arrived at now. Its errors hold
// declared names only.
func (l *declaredLine) rebuild(r *wire.Report, steps map[string]bool, now time.Time) (*lifecycle.Record, error) {
	if !l.routes[r.Route] {
		return nil, errors.New("the route is not that of a page action")
	}
	timing, err := readTiming(r.Timing, 0, maxDuration)
	if err == nil && timing.Begin != 0 {
		err = errors.New("it does not begin at zero")
	}
	if err != nil {
		return nil, fmt.Errorf("the line: %w", err)
	}
	rec := &lifecycle.Record{Route: r.Route, Timing: timing}
	positions, err := l.readStages(rec, r.Stages)
	if err != nil {
		return nil, err
	}
	if err := readSteps(rec, r, positions, steps); err != nil {
		return nil, err
	}
	if rec.Err != nil {
		rec.Err = l.blame(rec)
	}

	end := rec.End
	for i := range rec.Stages {
		end = max(end, rec.Stages[i].End)
	}
	for i := range rec.Steps {
		end = max(end, rec.Steps[i].End)
	}
	rec.Start = now.Add(-end)
	return rec, nil
}

// readStages returns where in the record each of the report's stages went.
func (l *declaredLine) readStages(rec *lifecycle.Record, reported []wire.Stage) (positions []int, err error) {
	rec.Stages = make([]lifecycle.StageRecord, len(l.plan.Stages))
	var clock time.Duration
	for i := range l.plan.Stages {
		plan, s := &l.plan.Stages[i], &rec.Stages[i]
		s.Stage, s.Budget = plan.Stage, plan.Budget
		if len(reported) == 0 || reported[0].Name != string(plan.Stage) {
			continue
		}
		from, to := clock, rec.End
		if plan.Stage == lifecycle.StageClear {
			from, to = rec.End, maxDuration
		}
		if err := readStage(s, plan, &reported[0], from, to); err != nil {
			return nil, fmt.Errorf("stage %q: %w", plan.Stage, err)
		}
		clock, positions, reported = s.End, append(positions, i), reported[1:]
	}
	if len(reported) > 0 {
		return nil, errors.New("a stage is not declared, is repeated, or is out of order")
	}
	return positions, nil
}

func readStage(s *lifecycle.StageRecord, plan *lifecycle.StagePlan, r *wire.Stage, from, to time.Duration) (err error) {
	if s.Timing, err = readTiming(r.Timing, from, to); err != nil {
		return err
	}
	// Only the browser knows the page, so it may choose among the declared budgets.
	for _, budget := range plan.PageBudgets {
		if budget.Microseconds() == r.Budget {
			s.Budget = budget
		}
	}
	if len(r.Commands) == 0 {
		return errors.New("it has no commands")
	}
	seen := make([]bool, len(plan.Commands))
	for _, c := range r.Commands {
		index := slices.IndexFunc(plan.Commands, func(p lifecycle.CommandPlan) bool {
			return p.Name == c.Name && p.Module == c.Module && p.Page == c.Page
		})
		if index < 0 || seen[index] {
			return errors.New("a command is repeated, or not declared; build the server's Runner from the browser's modules")
		}
		seen[index] = true
		timing, err := readTiming(c.Timing, s.Begin, s.End)
		if err != nil {
			return fmt.Errorf("command %q: %w", plan.Commands[index], err)
		}
		s.Commands = append(s.Commands, lifecycle.CommandRecord{Plan: &plan.Commands[index], Index: index, Timing: timing})
	}
	return nil
}

// readSteps leaves out the steps that are not declared, and hangs what lay in
// one under the nearest that is.
func readSteps(rec *lifecycle.Record, r *wire.Report, positions []int, declared map[string]bool) error {
	if len(r.Steps) > wire.MaxSteps {
		return fmt.Errorf("a report holds at most %d steps", wire.MaxSteps)
	}
	rec.DroppedSteps = min(max(r.DroppedSteps, 0), maxDroppedSteps)
	nearest := make([]int, len(r.Steps))
	var clock time.Duration
	for i, s := range r.Steps {
		if s.Stage < 0 || s.Stage >= len(r.Stages) || s.Command < 0 || s.Command >= len(r.Stages[s.Stage].Commands) {
			return fmt.Errorf("step %d: it belongs to no command", i)
		}
		step := lifecycle.StepRecord{Name: s.Name, Stage: positions[s.Stage], Command: s.Command, Parent: -1}
		if s.Parent != -1 {
			if s.Parent < 0 || s.Parent >= i || r.Steps[s.Parent].Stage != s.Stage || r.Steps[s.Parent].Command != s.Command {
				return fmt.Errorf("step %d: its parent is no earlier step of its command", i)
			}
			step.Parent = nearest[s.Parent]
		}
		// A step may outlive its command, on a goroutine that the command left behind.
		var err error
		from := max(clock, rec.Stages[step.Stage].Commands[s.Command].Begin)
		if step.Timing, err = readTiming(s.Timing, from, maxDuration); err != nil {
			return fmt.Errorf("step %d: %w", i, err)
		}
		clock = step.Begin
		if declared[s.Name] {
			nearest[i], rec.Steps = len(rec.Steps), append(rec.Steps, step)
		} else {
			nearest[i] = step.Parent
			rec.DroppedSteps++
		}
	}
	return nil
}

// readTiming compares in microseconds, before a conversion could overflow.
func readTiming(t wire.Timing, from, to time.Duration) (lifecycle.Timing, error) {
	if t.Begin < from.Microseconds() || t.End < t.Begin || t.End > to.Microseconds() {
		return lifecycle.Timing{}, fmt.Errorf("its times are reversed, or not between %v and %v", from, to)
	}
	timing := lifecycle.Timing{Begin: time.Duration(t.Begin) * time.Microsecond, End: time.Duration(t.End) * time.Microsecond}
	for timing.Outcome = lifecycle.OutcomeOK; timing.Outcome <= lifecycle.OutcomeCanceled; timing.Outcome++ {
		if timing.Outcome.String() == t.Outcome {
			if timing.Outcome != lifecycle.OutcomeOK {
				timing.Err = errInBrowser
			}
			return timing, nil
		}
	}
	return lifecycle.Timing{}, errors.New("its outcome is unknown")
}

// blame names the first required command that ended as the line did.
func (l *declaredLine) blame(rec *lifecycle.Record) *lifecycle.Error {
	e := &lifecycle.Error{Line: l.plan.Line, Outcome: rec.Outcome, Err: errInBrowser}
	for _, s := range rec.Stages {
		for _, c := range s.Commands {
			if c.Outcome == rec.Outcome && !c.Plan.Optional && s.Stage != lifecycle.StageClear {
				e.Stage, e.Module, e.Command = s.Stage, c.Plan.Module, c.Plan.Name
				return e
			}
		}
	}
	return e
}
