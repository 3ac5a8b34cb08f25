package viewer

import (
	"errors"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

// The limits that fix the size of a stored run. Texts are in bytes.
const (
	maxPath         = 256
	maxRunError     = 4096 // room for the top of a stack
	maxCommandError = 512
	maxStepError    = 256
	maxSteps        = 100
)

// run is a copy of a record that keeps nothing of the request alive. Its slices
// are used again by the next run in its slot, so storing one allocates nothing.
type run struct {
	id            uint64
	line          lifecycle.Line
	route, method string
	// path is bytes of its own, since the request's string pins its query too.
	path      []byte
	status    int
	firstByte time.Duration
	streamed  bool
	start     time.Time
	trace     lifecycle.TraceRecord
	timing

	stages       []stage
	commands     []command // of all stages, in order
	steps        []step
	droppedSteps int
}

type timing struct {
	begin, end, duration time.Duration
	outcome              lifecycle.Outcome
	err                  string
}

type stage struct {
	name lifecycle.Stage
	timing
	budget, blocking time.Duration
	// Its commands are commands[from:to] of the run. blocker indexes the run's too.
	from, to, blocker int
}

func (s *stage) overrun() time.Duration {
	if s.budget == 0 {
		return 0
	}
	return max(s.duration-s.budget, 0)
}

type command struct {
	plan *lifecycle.CommandPlan
	timing
}

type step struct {
	name string
	timing
	command       int // indexes the run's commands
	index, parent int // as in the record, which may have more steps
}

func (r *run) fill(id uint64, line *boundLine, rec *lifecycle.Record) {
	*r = run{
		id: id, line: rec.Line, route: rec.Route, start: rec.Start, trace: rec.Trace, timing: timingOf(&rec.Timing, maxRunError),
		path: r.path[:0], stages: r.stages[:0], commands: r.commands[:0], steps: r.steps[:0],
	}
	if h := rec.HTTP; h != nil {
		r.method, r.status, r.firstByte, r.streamed = h.Method, h.Status, h.FirstByte, h.Streamed
		r.path = append(r.path, names.Clip(h.Path, maxPath)...)
	}
	for i := range rec.Stages {
		s, from := &rec.Stages[i], len(r.commands)
		for k := range s.Commands {
			c := &s.Commands[k]
			// Not c.Plan, which would keep the command's function alive.
			r.commands = append(r.commands, command{&line.bound[i].bound[c.Index].plan, timingOf(&c.Timing, maxCommandError)})
		}
		r.stages = append(r.stages, stage{
			name: s.Stage, timing: timing{begin: s.Begin, end: s.End, duration: s.Duration, outcome: s.Outcome},
			budget: s.Budget, blocking: s.Blocking, from: from, to: len(r.commands), blocker: from + s.Blocker,
		})
	}
	afterwards := rec.CleanupErr
	if s := clearOf(rec); s != nil {
		afterwards = errors.Join(s.Err, afterwards)
	}
	if afterwards != nil {
		r.err = errorText(errors.Join(rec.Err, afterwards), maxRunError)
	}
	r.fillSteps(rec)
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
		r.steps = append(r.steps, step{
			name: s.Name, timing: timingOf(&s.Timing, maxStepError),
			command: r.stages[s.Stage].from + s.Command, index: i, parent: s.Parent,
		})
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

func (r *run) copyTo(dst *run) {
	room := *dst
	*dst = *r
	dst.path, dst.stages = refill(room.path, r.path), refill(room.stages, r.stages)
	dst.commands, dst.steps = refill(room.commands, r.commands), refill(room.steps, r.steps)
}

func refill[T any](room, from []T) []T { return append(room[:0], from...) }

func timingOf(t *lifecycle.Timing, errorLimit int) timing {
	copied := timing{begin: t.Begin, end: t.End, duration: t.Duration, outcome: t.Outcome}
	if t.Err != nil {
		copied.err = errorText(t.Err, errorLimit)
	}
	return copied
}

var queryInText = regexp.MustCompile(`\?[^\s"?=]*=[^\s"]*`)

// errorText cuts query strings out, because net/http's errors quote whole URLs.
func errorText(err error, limit int) string {
	text := names.Clip(err.Error(), limit)
	if strings.Contains(text, "?") {
		text = names.Clip(queryInText.ReplaceAllLiteralString(text, "?…"), limit)
	}
	return strings.Clone(text) // a short text may be a slice of a huge one
}
