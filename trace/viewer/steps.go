package viewer

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

const maxSteps = 100

type step struct {
	name string
	timing
	own           time.Duration
	command       int // indexes the run's commands
	index, parent int // as in the record, which may have more steps
}

func (r *run) fillSteps(rec *lifecycle.Record) {
	least, ties := time.Duration(math.MinInt64), maxSteps
	if len(rec.Steps) > maxSteps {
		least, ties = lightestKept(rec.Steps)
	}
	for i := range rec.Steps {
		s := &rec.Steps[i]
		switch w := weight(s); {
		case w < least, w == least && ties == 0:
			continue
		case w == least:
			ties--
		}
		r.steps = append(r.steps, step{name: s.Name, own: s.Own, command: r.commandAt(s.Stage, s.Command), index: i, parent: s.Parent})
		r.steps[len(r.steps)-1].set(&s.Timing, r.keepError(s.Err, maxStepError))
	}
	r.droppedSteps = rec.DroppedSteps + len(rec.Steps) - len(r.steps)
}

// weight puts failed steps first and long ones next, since the step that explains
// a run may be the last of a thousand.
func weight(s *lifecycle.StepRecord) time.Duration {
	if s.Outcome.Failed() {
		return math.MaxInt64
	}
	return s.Duration
}

// lightestKept returns the least weight among the maxSteps heaviest steps, and
// how many of those have it.
func lightestKept(steps []lifecycle.StepRecord) (least time.Duration, ties int) {
	var top [maxSteps]time.Duration // ascending
	for i := range top {
		top[i] = weight(&steps[i])
	}
	slices.Sort(top[:])
	for i := maxSteps; i < len(steps); i++ {
		if w := weight(&steps[i]); w > top[0] {
			at, _ := slices.BinarySearch(top[:], w)
			copy(top[:], top[1:at])
			top[at-1] = w
		}
	}
	for ties < maxSteps && top[ties] == top[0] {
		ties++
	}
	return top[0], ties
}

// stepsOf lists a command's steps, each before those inside it. One whose parent
// was not stored hangs under the command.
func (r *run) stepsOf(command int) []stepRun {
	children, stored := map[int][]*step{}, map[int]bool{}
	for i := range r.steps {
		if s := &r.steps[i]; s.command == command {
			parent := s.parent
			if !stored[parent] {
				parent = -1
			}
			children[parent], stored[s.index] = append(children[parent], s), true
		}
	}
	steps := []stepRun{}
	var walk func(parent, depth int)
	walk = func(parent, depth int) {
		for _, s := range children[parent] {
			steps = append(steps, stepRun{
				Step: s.name, Depth: depth, interval: s.interval(), Own: millis(s.own), Error: r.errorOf(&s.timing), index: s.index,
			})
			walk(s.index, depth+1)
		}
	}
	walk(-1, 0)
	return steps
}

// explainingStep returns the name of the steps whose own time is at least half of
// a command's, and that time. It reads the record, which has all the steps.
func explainingStep(rec *lifecycle.Record, stage, command int) (name string, own time.Duration) {
	type total struct {
		own time.Duration
		covered
	}
	totals := map[string]total{}
	for i := range rec.Steps {
		s := &rec.Steps[i]
		if s.Stage != stage || s.Command != command {
			continue
		}
		t := totals[s.Name]
		t.own += s.Own
		t.cover(s.Begin, s.End)
		totals[s.Name] = t
		// Steps that ran side by side cost no more than the time that they covered.
		if took := min(t.own, t.length); took > own {
			name, own = s.Name, took
		}
	}
	if 2*own < rec.Stages[stage].Commands[command].Duration {
		return "", 0
	}
	return name, own
}

// failedStep returns the step whose error a command ended with, or nil. Of nested
// steps that is the innermost, which began last.
func (r *run) failedStep(command int) *step {
	for i := len(r.steps) - 1; i >= 0; i-- {
		s := &r.steps[i]
		if text := r.errorOf(&s.timing); s.command == command && s.outcome.Failed() && text != "" &&
			strings.Contains(r.errorOf(&r.commands[command].timing), text) {
			return s
		}
	}
	return nil
}
