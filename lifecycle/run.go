package lifecycle

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/host"
	"github.com/stageline/stageline/internal/pattern"
)

// run is one execution of a line. It is never pooled: a goroutine that outlives
// its request keeps this run, and cannot meet another.
type run struct {
	observed
	runner *Runner
	line   *line
	page   *pattern.Page
	// slots lie in the order of the record's commands.
	slots []slot

	// root is the caller's context with the trace, and a frame outside any command.
	root     frame
	detached detached   // root without its cancellation
	ctx      cancelable // what commands see

	// These belong to the run's own goroutine.
	clock      time.Duration // the latest boundary
	commandRan bool
	answer     host.Answer
	web        *webRun // nil without a request

	parallel sync.WaitGroup
	// These tell other goroutines where the run is.
	current       atomic.Int32 // the stage's index plus one
	streaming     atomic.Bool
	cleaningSince atomic.Int64 // when the clean-ups began, plus one
	flight        flightLink

	mu                 sync.Mutex
	failure            *Error
	aborted, lineEnded bool

	values scope
	steps  stepLog
}

// newRun lays out the record for the commands that this run will have.
func (r *Runner) newRun(l *line, cfg *runConfig, hostPort string) *run {
	ran := &run{runner: r, line: l}
	ran.hooks = l.hooks
	ran.values.set = cfg.values
	if l.paged && cfg.url != nil {
		if hostPort == "" {
			hostPort = cfg.url.Host
		}
		ran.page = pattern.NewPage(cfg.method, hostPort, cfg.url)
	}
	var started *startedSet
	if l.name == LineClose {
		started = r.started()
	}

	room := l.always
	if ran.page != nil {
		room += 2 // the usual number of actions that match
	}
	ran.slots = make([]slot, 0, room)
	commands := make([]CommandRecord, 0, room)
	ran.rec.Line = l.name
	ran.rec.Stages = make([]StageRecord, len(l.stages))
	for i := range l.stages {
		def, first := &l.stages[i], len(commands)
		for index, c := range def.commands {
			if c.action && (cfg.noActions || !c.pattern.Match(ran.page)) || started != nil && !started.closes(c) {
				continue
			}
			commands = append(commands, CommandRecord{Plan: &c.plan, Index: index})
			ran.slots = append(ran.slots, slot{decl: c})
			ran.slots[len(commands)-1].at = Run{run: ran, stage: i, command: len(commands) - 1 - first}
		}
		s := &ran.rec.Stages[i]
		s.Stage, s.Commands = def.name, commands[first:len(commands):len(commands)]
		s.Budget, _ = def.budgetFor(ran.page)
	}
	return ran
}

func (r *run) slotsOf(stage int) []slot {
	first := 0
	for i := range stage {
		first += len(r.rec.Stages[i].Commands)
	}
	return r.slots[first : first+len(r.rec.Stages[stage].Commands)]
}

func (r *run) elapsed() time.Duration { return time.Since(r.rec.Start) }

func (r *run) begin(ctx context.Context, req *host.Request) {
	r.rec.Start = time.Now()
	r.root = frame{Context: r.traceRun(ctx, req), at: Run{run: r, stage: -1}}
	r.detached.Context = r.root.Context
	r.ctx.Context = r.root.Context
	if r.web != nil && r.web.lingers {
		r.web.linger()
	}
	if f := r.hooks.flights; f != nil {
		f.add(r)
	}
}

// runBody runs the stages before clear.
func (r *run) runBody() {
	for i := range r.line.body {
		def, commands := &r.line.stages[i], len(r.rec.Stages[i].Commands)
		if commands == 0 {
			continue
		}
		// A handler with no command before it runs even for a client that has
		// left, as it would unwrapped.
		bare := def.handled && commands == 1 && !r.commandRan
		if r.answer != nil || r.line.name != LineClose && !bare && r.stopped(def.name) {
			break
		}
		r.runStage(&r.ctx, i)
	}
	r.mu.Lock()
	aborted := r.aborted
	r.mu.Unlock()
	if aborted || r.answer != nil {
		r.stopped("")
	}
}

// interruption asks the caller's context too, which may be a moment ahead.
func (r *run) interruption() (Outcome, error) {
	if outcome, err := interruption(&r.ctx); err != nil || r.web == nil {
		return outcome, err
	}
	return interruption(r.root.Context)
}

// stopped reports whether the run may not go on, and records why.
func (r *run) stopped(stage Stage) bool {
	outcome, err := r.interruption()
	if err != nil {
		r.fail(&Error{Line: r.line.name, Stage: stage, Outcome: outcome, Err: err})
	}
	return err != nil || r.failed() != nil
}

// fail stores the root cause before it cancels, or a sibling's cancellation
// could be taken for it. Only a panic is worse news than an earlier cancellation.
func (r *run) fail(e *Error) {
	r.mu.Lock()
	if r.failure == nil || r.failure.Outcome == OutcomeCanceled && e.Outcome == OutcomePanic {
		r.failure = e
	}
	r.mu.Unlock()
	r.cancel(e)
}

func (r *run) cancel(cause error) {
	r.ctx.cancel(cause)
	if r.web != nil && r.web.lingers {
		r.web.answer.cancel(cause)
	}
}

func (r *run) lineIsOver() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lineEnded
}

func (r *run) failed() *Error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failure
}

// runStage starts the stage's commands together, and returns when all have
// ended. The last runs on this goroutine, which would otherwise only wait.
func (r *run) runStage(ctx context.Context, i int) {
	def, slots := &r.line.stages[i], r.slotsOf(i)
	r.rec.Stages[i].Begin = r.clock
	r.current.Store(int32(i + 1)) //nolint:gosec // A line has few stages.
	ctx = r.traceStage(ctx, i)
	defer r.endStage(i, slots)

	commands := slots
	if def.handled {
		commands = slots[:len(slots)-1]
	}
	for k := range commands {
		r.commandRan = true
		s := &commands[k]
		s.begin(ctx, r.clock)
		// An optional command gets a goroutine of its own, since the run has to
		// survive its runtime.Goexit.
		if k == len(commands)-1 && !s.decl.plan.Optional {
			s.run()
		} else {
			r.parallel.Add(1)
			go s.runParallel()
		}
	}
	if !def.handled {
		return
	}
	if len(commands) > 0 {
		r.await(i, commands)
		if r.stopped(def.name) || r.answer != nil {
			return
		}
	}
	r.web.handle(ctx, &slots[len(slots)-1])
}

// await waits for the commands, and takes the first early answer among them.
func (r *run) await(i int, slots []slot) {
	r.parallel.Wait()
	if len(slots) == 1 {
		r.clock = r.rec.Stages[i].Commands[0].End // no need to read the clock again
	} else {
		r.clock = r.elapsed()
	}
	for k := range slots {
		if r.answer == nil {
			r.answer = slots[k].answer
		}
	}
}

func (r *run) endStage(i int, slots []slot) {
	r.await(i, slots)
	r.current.Store(0)
	s, tolerant := &r.rec.Stages[i], r.line.stages[i].tolerant
	s.End, s.Outcome = r.clock, OutcomeOK
	var failure *Error
	if !tolerant {
		if failure = r.failed(); failure != nil {
			s.Outcome, s.Err = failure.Outcome, failure
		}
	}
	for k := range s.Commands {
		c := &s.Commands[k]
		switch {
		case c.Err == nil:
		case tolerant && !c.Plan.Optional:
			if !s.Outcome.Failed() {
				s.Outcome = c.Outcome
			}
			s.Err = join(s.Err, slots[k].error())
		case c.Outcome == OutcomePanic && slots[k].decl.fn != nil && (failure == nil || !errors.Is(failure, c.Err)):
			// No error will carry this stack to the caller.
			logFailure(&slots[k].frame, "stageline: a command panicked", slots[k].error(), r.rec.Trace.ID)
		}
	}
}

// endLine completes the record up to clear, and shows it to the observers.
func (r *run) endLine() {
	rec, cut := &r.rec, time.Duration(-1)
	if rec.HTTP != nil && rec.HTTP.Streamed {
		cut = rec.HTTP.FirstByte
	}
	rec.End, rec.Outcome = r.clock, OutcomeOK
	rec.count(cut)
	for i := range r.line.body {
		s := &rec.Stages[i]
		s.settle(cut)
		if s.Err != nil && r.line.stages[i].tolerant {
			if !rec.Outcome.Failed() {
				rec.Outcome = s.Outcome
			}
			rec.Err = join(rec.Err, s.Err)
		}
	}
	r.mu.Lock()
	failure := r.failure
	r.lineEnded = true
	r.mu.Unlock()
	if failure != nil {
		rec.Outcome, rec.Err = failure.Outcome, join(failure, rec.Err)
	}
	if r.web == nil {
		rec.Route = r.actionRoute()
	}
	r.steps.seal(r, r.line.body, cut)
	if r.line.init && rec.Outcome == OutcomeOK {
		r.runner.unfinishedInit.Store(nil)
		r.runner.ready.Store(true)
	}
	r.publishLineEnd()
}

// actionRoute is the path pattern of the narrowest action that matched.
func (r *run) actionRoute() string {
	if r.page == nil {
		return ""
	}
	var best *pattern.Pattern
	for i := range r.line.stages {
		for _, c := range r.line.stages[i].commands {
			if c.action && c.pattern.Match(r.page) && c.pattern.Narrower(best) {
				best = c.pattern
			}
		}
	}
	if best == nil {
		return ""
	}
	return best.Route()
}
