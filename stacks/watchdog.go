package stacks

import (
	"log/slog"
	"runtime"
	"time"

	"github.com/stageline/stageline/internal/evidence"
	"github.com/stageline/stageline/internal/hook"
)

const (
	// minGap and maxGap bound the time between two samples of a command.
	minGap = 2 * time.Millisecond
	maxGap = 10 * time.Second
	// restPerScan keeps looking through very many runs to half of the CPU budget.
	restPerScan = 2 * timePerCPU
	// maxNesting is how many levels of runs inside a command count as its evidence.
	maxNesting = 4
	// warnEvery is the least time between two warnings.
	warnEvery = 10 * time.Minute
)

var processStart = time.Now()

// watchdog is the state of the Sampler's goroutine.
type watchdog struct {
	*Sampler
	budget      *cpuBudget
	profiler    profiler
	lastScan    time.Duration // the CPU time of the round before
	lastRunning int           // the number of commands in it
	warned      time.Time
}

// watched is a command that was running when a round began.
type watched struct {
	hook.Command
	hook.Progress
	line *line
}

// run sleeps while no command runs. Otherwise it wakes when one may be due.
func (w *watchdog) run() {
	defer close(w.stopped)
	timer := time.NewTimer(maxGap)
	defer timer.Stop()
	for {
		select {
		case <-w.stop:
			return
		case <-w.wake:
		}
		for wait, busy := w.shortestWait(), true; busy; wait, busy = w.round() {
			timer.Reset(wait)
			select {
			case <-w.stop:
				return
			case <-timer.C:
			}
		}
	}
}

// round takes a profile if one is due and affordable. It returns how long to wait
// for the next round, and false if nothing is running.
func (w *watchdog) round() (wait time.Duration, busy bool) {
	// The clock of CPU time belongs to a thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	now, before := time.Now(), threadTime()

	commands := w.running()
	if len(commands) == 0 {
		// A command that begins from here on wakes the watchdog, and one that has just
		// begun is found by the second look.
		w.awake.Store(false)
		if commands = w.running(); len(commands) == 0 || w.awake.Swap(true) {
			return 0, false
		}
	}
	due, d := dueOf(commands)
	var profiling time.Duration
	verdict := take
	if len(due) > 0 {
		profiling, verdict = w.sampleOrSkip(now, commands, due, d)
	}
	spent := threadTime() - before
	scan := spent - profiling
	// One round may have been slowed by the garbage collector, so the cheaper of two counts.
	rest := min(scan, w.lastScan) * restPerScan
	w.lastScan = scan
	w.budget.spend(spent)
	w.counters.cpu.Add(spent.Seconds())

	wait = max(w.shortestWait(), rest)
	if verdict == noCredit {
		return wait, true // asking again at once would only spend what is left
	}
	for _, c := range commands {
		switch next := max(c.untilDue(), c.gap(0)); {
		case c.Budget == 0:
		case c.Paused || c.Samples(false) == nil:
			wait = min(wait, max(next, rest))
		default:
			wait = min(wait, next)
		}
	}
	return max(wait-time.Since(now), minGap), true
}

func (w *watchdog) running() []watched {
	commands := make([]watched, 0, w.lastRunning)
	for _, l := range w.attached() {
		for c := range l.running {
			commands = append(commands, watched{c, c.Progress(), l})
		}
	}
	w.lastRunning = len(commands)
	return commands
}

// gap returns the time from a sample at that age to the next: a quarter of the age,
// or an eighth once the budget is broken. What follows the last sample is never seen,
// and a fifth of a run is too much to miss.
func (c *watched) gap(age time.Duration) time.Duration {
	step := age / 4
	if c.StageAge >= c.Budget {
		step = age / 8
	}
	return min(max(step, c.Budget/20, minGap), maxGap)
}

func (c *watched) untilDue() time.Duration {
	wait := c.Budget/5 - c.StageAge
	if log := c.Samples(false); log != nil {
		wait = max(wait, log.Due-c.Age)
	}
	return wait
}

// postpone sets when the next sample is due. That is no later than when the budget
// is broken, since the command then has a better claim.
func (c *watched) postpone(log *evidence.Log) {
	gap := c.gap(c.Age)
	if left := c.Budget - c.StageAge; left > 0 {
		gap = min(gap, left)
	}
	log.Due = c.Age + gap
}

func (c *watched) counts() bool { return c.Budget > 0 && !c.Paused }

func dueOf(commands []watched) (due []*watched, d demand) {
	for i := range commands {
		c := &commands[i]
		if !c.counts() || c.untilDue() > 0 {
			continue
		}
		due = append(due, c)
		if c.StageAge < c.Budget {
			d.early = append(d.early, c.Age)
		} else {
			d.overdue = append(d.overdue, c.Age)
		}
	}
	return due, d
}

// sampleOrSkip returns the CPU time of the profile, if it took one.
func (w *watchdog) sampleOrSkip(now time.Time, commands []watched, due []*watched, d demand) (time.Duration, decision) {
	for _, c := range due {
		c.postpone(c.Samples(true))
	}
	goroutines := runtime.NumGoroutine()
	cost := w.budget.estimate(goroutines)
	if verdict := w.budget.decide(now, cost, d); verdict != take {
		for _, c := range due {
			c.Samples(true).Skip()
		}
		w.counters.skipped.Inc()
		// A burst of three profiles cannot name anything.
		if cost > burst/3 && len(d.overdue) > 0 {
			w.warn("stageline: too many goroutines to sample stacks often; most slow requests will have no cause from stacks",
				"goroutines", goroutines, "cpu_per_sample", cost.Round(time.Millisecond), "sample_every", (cost * timePerCPU).Round(time.Second))
		}
		return 0, verdict
	}
	before := threadTime()
	if err := w.sample(commands); err != nil {
		w.warn("stageline: stacks could not be sampled", "error", err)
	}
	cost = threadTime() - before
	w.budget.took(now, cost, goroutines)
	w.counters.taken.Inc()
	return cost, take
}

// sample takes one profile, and gives every command its part of it.
func (w *watchdog) sample(commands []watched) error {
	owners := make(map[labels][]hook.Command, len(commands))
	for i := range commands {
		c := &commands[i]
		l := c.line.labelsOf(c.Command)
		owners[l] = append(owners[l], c.Command)
		c.Progress = c.Command.Progress() // as close to the profile as can be
	}
	found, err := w.profiler.take(w.app, func(l labels) bool { return len(owners[l]) == 1 })
	if err != nil {
		return err
	}
	// A run that began inside a command has replaced that command's labels with its own.
	members := make(map[hook.Command][]member, len(found))
	for l, list := range found {
		for c, depth := owners[l][0], 0; c != nil && depth <= maxNesting; c, depth = c.Outer(), depth+1 {
			for _, g := range list {
				members[c] = append(members[c], member{g, depth})
			}
		}
	}
	for i := range commands {
		if c := &commands[i]; c.counts() && c.stillCounts() {
			s, log := sampleOf(members[c.Command]), c.Samples(true)
			s.At, s.Age = c.At, c.Age
			w.counters.dropped.Add(float64(log.Add(s)))
			c.postpone(log)
		}
	}
	return nil
}

// stillCounts reports false if the command may have begun a stream, or a wait for
// its client, just before the profile was taken.
func (c *watched) stillCounts() bool {
	after := c.Command.Progress()
	return after.Budget > 0 && 2*(after.Age-c.Age) >= after.At-c.At
}

func (w *watchdog) warn(message string, args ...any) {
	if w.warned.IsZero() || time.Since(w.warned) >= warnEvery {
		w.warned = time.Now()
		slog.Warn(message, args...)
	}
}
