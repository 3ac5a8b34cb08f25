// Package stacks finds the function in which a slow run spends its time, and what
// it waits for there. It needs no instrumented library and no context passed down.
// The result is the record's [lifecycle.Cause].
//
// Each command's goroutine gets the profiler labels span_id, lifecycle_stage and
// lifecycle_command. When a run is past a fifth of its budget, and then at growing
// intervals, one goroutine profile samples every run in flight.
// Sampling takes at most 2% of one core, after a burst of 200 ms.
package stacks

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/internal/register"
	"github.com/stageline/stageline/lifecycle"
)

// Sampler is a [lifecycle.Observer] that samples the stacks of slow runs. A Runner
// takes one. The Runners of a process should share it, and so its CPU budget.
type Sampler struct {
	app      application
	counters counters

	mu    sync.Mutex
	lines []*line // those that have a budget

	awake         atomic.Bool // whether the watchdog will look at the runs without being woken
	wake          chan struct{}
	stop, stopped chan struct{}
	stopOnce      sync.Once
}

type counters struct{ taken, skipped, dropped, cpu prometheus.Counter }

// Option changes a [Sampler].
type Option func(*config)

type config struct {
	app      application
	registry prometheus.Registerer
	errs     []error
}

// Application says which code is the application's own, and so can be named as a
// cause: the packages at or beneath these import paths. They take the place of the
// main module. Package main always counts.
func Application(prefixes ...string) Option {
	return func(c *config) {
		for _, prefix := range prefixes {
			path := strings.TrimSuffix(strings.TrimSuffix(prefix, "/..."), "/")
			if path == "" || path[0] == '.' || path[0] == '/' || strings.Contains(path, "*") || strings.ContainsFunc(path, unicode.IsSpace) {
				c.errs = append(c.errs, fmt.Errorf(`stageline: the application's prefix %q is not an import path such as "example.com/shop"`, prefix))
			}
			c.app = append(c.app, path)
		}
	}
}

// Registry puts the sampler's own counters, lifecycle_stack_*, on reg.
func Registry(reg prometheus.Registerer) Option { return func(c *config) { c.registry = reg } }

// New returns a Sampler, with a goroutine that lasts until [Sampler.Shutdown].
func New(opts ...Option) (*Sampler, error) {
	var cfg config
	for _, opt := range opts {
		if opt != nil {
			opt(&cfg)
		}
	}
	if err := errors.Join(cfg.errs...); err != nil {
		return nil, err
	}
	if cfg.app == nil {
		cfg.app = mainModules()
	}
	if cfg.registry == nil {
		cfg.registry = prometheus.NewRegistry()
	}
	c, err := newCounters(&register.Batch{To: cfg.registry})
	if err != nil {
		return nil, err
	}
	s := &Sampler{app: cfg.app, counters: c, wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{})}
	go (&watchdog{Sampler: s, budget: newCPUBudget(time.Now())}).run()
	return s, nil
}

func newCounters(b *register.Batch) (counters, error) {
	counter := func(name, help string) prometheus.Counter {
		return register.Add(b, name, prometheus.NewCounter(prometheus.CounterOpts{Name: name, Help: help}))
	}
	c := counters{
		taken:   counter("lifecycle_stack_profiles_total", "Goroutine profiles that were taken to find the causes of slow runs."),
		skipped: counter("lifecycle_stack_profiles_skipped_total", "Goroutine profiles that were due, and did not fit the CPU budget."),
		dropped: counter("lifecycle_stack_samples_dropped_total", "Stack samples that were dropped from commands that had too many."),
		cpu:     counter("lifecycle_stack_cpu_seconds_total", "CPU time that sampling stacks has taken."),
	}
	return c, b.Finish()
}

// Attach implements [lifecycle.Observer].
func (s *Sampler) Attach(h *lifecycle.Hooks) {
	l := newLine(s, h.Plan())
	l.running = private.Of(h).SetLabeler(l)
	if l.shortest > 0 {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.lines = append(s.lines, l)
	}
}

// Shutdown stops sampling, and waits for a profile that is being taken. Runs go on
// without samples. It may be called more than once.
func (s *Sampler) Shutdown() {
	s.stopOnce.Do(func() { close(s.stop) })
	<-s.stopped
}

func (s *Sampler) attached() []*line {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lines
}

// shortestWait returns how soon a command that begins now can be due.
func (s *Sampler) shortestWait() time.Duration {
	wait := maxGap
	for _, l := range s.attached() {
		wait = min(wait, l.shortest/5)
	}
	return max(wait, minGap)
}

// wakeUp costs a command one atomic load, unless the watchdog is asleep.
func (s *Sampler) wakeUp() {
	if !s.awake.Load() && !s.awake.Swap(true) {
		s.wake <- struct{}{}
	}
}
