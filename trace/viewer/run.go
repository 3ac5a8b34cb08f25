package viewer

import (
	"errors"
	"strings"
	"time"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/redact"
	"github.com/stageline/stageline/lifecycle"
)

// The limits of a stored run's texts, in bytes.
const (
	maxPath         = 256
	maxRunError     = 4096 // room for the top of a stack
	maxCommandError = 512
	maxStepError    = 256
)

// run is a copy of a record that keeps nothing of the request alive. Its slices
// are used again by the next run in its slot, so storing one allocates nothing.
type run struct {
	id                     uint64
	line                   *boundLine
	route, method, rpcCode string
	path                   textRange
	status                 int
	firstByte, queued      time.Duration
	streamed, serverFault  bool
	start                  time.Time
	trace                  lifecycle.TraceRecord
	timing
	cleanup timing
	// slow is nil unless the run broke a budget.
	slow *slowness

	stages   []stage   // as in line
	commands []command // of all stages, in order
	// text holds the bytes of every textRange. A request's own strings may be
	// slices of larger ones, which they would keep alive.
	text        []byte
	errors      []string
	steps       []step
	calls       []callGroup
	callTimes   []callTime
	annotations []annotation

	droppedSteps, droppedCalls, droppedAnnotations int
}

type textRange struct{ from, to int }

// timing has no pointers, nor have stage and command, so they are quick to copy.
type timing struct {
	begin, end, duration time.Duration
	outcome              lifecycle.Outcome
	err                  int32 // one more than an index of the run's errors, or zero
}

func (t *timing) set(from *lifecycle.Timing, err int32) {
	t.begin, t.end, t.duration, t.outcome, t.err = from.Begin, from.End, from.Duration, from.Outcome, err
}

type stage struct {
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
	timing
	plan int // indexes the line's commands
}

func (r *run) fill(id uint64, line *boundLine, rec *lifecycle.Record) {
	r.id, r.line, r.route, r.start, r.trace = id, line, rec.Route, rec.Start, rec.Trace
	r.queued, r.serverFault, r.text = rec.Queued, serverFault(rec), r.text[:0]
	clear(r.errors)
	r.errors = r.errors[:0]
	r.fillRequest(rec)
	r.fillTimes(rec)
	r.slow = nil
	if overBudget := r.fillStages(rec); overBudget {
		r.slow = r.explain(rec)
	}
	r.steps, r.calls, r.callTimes, r.annotations = r.steps[:0], r.calls[:0], r.callTimes[:0], r.annotations[:0]
	r.fillSteps(rec)
	r.fillCalls(rec)
	r.fillAnnotations(rec)
}

func (r *run) fillRequest(rec *lifecycle.Record) {
	h := rec.HTTP
	if h == nil {
		h = &lifecycle.HTTPRecord{}
	}
	r.method, r.status, r.firstByte, r.streamed = h.Method, h.Status, h.FirstByte, h.Streamed
	r.path = r.keep(h.Path, maxPath)
	if r.rpcCode = ""; rec.RPC != nil {
		r.rpcCode = rec.RPC.Code
	}
}

// fillTimes gives the run the errors of clear and the clean-ups too.
func (r *run) fillTimes(rec *lifecycle.Record) {
	err, afterwards := rec.Err, rec.CleanupErr
	if s := clearOf(rec); s != nil && s.Err != nil {
		afterwards = errors.Join(s.Err, afterwards)
	}
	if afterwards != nil {
		err = errors.Join(err, afterwards)
	}
	r.set(&rec.Timing, r.keepError(err, maxRunError))
	r.cleanup.set(&rec.Cleanup, r.keepError(rec.Cleanup.Err, maxCommandError))
}

func (r *run) fillStages(rec *lifecycle.Record) (overBudget bool) {
	count := 0
	for i := range rec.Stages {
		count += len(rec.Stages[i].Commands)
	}
	r.stages, r.commands = resize(r.stages, len(rec.Stages)), resize(r.commands, count)
	next := 0
	for i := range rec.Stages {
		from, to := &rec.Stages[i], &r.stages[i]
		to.set(&from.Timing, 0)
		to.budget, to.blocking = from.Budget, from.Blocking
		to.from, to.to, to.blocker = next, next+len(from.Commands), next+from.Blocker
		overBudget = overBudget || from.OverBudget()
		first := r.line.stages[i].first
		for k := range from.Commands {
			from, to := &from.Commands[k], &r.commands[next]
			to.set(&from.Timing, r.keepError(from.Err, maxCommandError))
			to.plan = first + from.Index
			next++
		}
	}
	return overBudget
}

// resize returns a slice of length n with any contents, in room if that is large enough.
func resize[T any](room []T, n int) []T {
	if n > cap(room) {
		return make([]T, n)
	}
	return room[:n]
}

// commandAt turns a record's way to a command into an index of the run's commands.
func (r *run) commandAt(stage, command int) int { return r.stages[stage].from + command }

func (r *run) planOf(command int) *lifecycle.CommandPlan {
	return r.line.commands[r.commands[command].plan]
}

// stageOf returns the index of a command's stage.
func (r *run) stageOf(command int) int {
	i := 0
	for r.stages[i].to <= command {
		i++
	}
	return i
}

func (r *run) copyTo(dst *run) {
	room := *dst
	*dst = *r
	dst.stages, dst.commands = refill(room.stages, r.stages), refill(room.commands, r.commands)
	dst.text, dst.errors, dst.steps = refill(room.text, r.text), refill(room.errors, r.errors), refill(room.steps, r.steps)
	dst.calls, dst.callTimes = refill(room.calls, r.calls), refill(room.callTimes, r.callTimes)
	dst.annotations = refill(room.annotations, r.annotations)
}

func (r *run) clone() *run {
	clone := new(run)
	r.copyTo(clone)
	return clone
}

func refill[T any](room, from []T) []T { return append(room[:0], from...) }

func (r *run) keep(text string, limit int) textRange {
	from := len(r.text)
	r.text = append(r.text, names.Clip(text, limit)...)
	return textRange{from, len(r.text)}
}

func (r *run) textOf(t textRange) string { return string(r.text[t.from:t.to]) }

// keepError returns the err of a timing. It is kept small so that it is inlined.
func (r *run) keepError(err error, limit int) int32 {
	if err == nil {
		return 0
	}
	return r.addError(err, limit)
}

func (r *run) addError(err error, limit int) int32 {
	r.errors = append(r.errors, copyText(redact.Error(err), limit))
	return int32(len(r.errors)) //nolint:gosec // At most one for each command and stored step.
}

func (r *run) errorOf(t *timing) string {
	if t.err == 0 {
		return ""
	}
	return r.errors[t.err-1]
}

// copyText always copies, since a short text may be a slice of a huge one.
func copyText(text string, limit int) string { return strings.Clone(names.Clip(text, limit)) }
