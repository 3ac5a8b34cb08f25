package lifecycle

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/stageline/stageline/internal/pattern"
	"github.com/stageline/stageline/internal/private"
)

// line is a definition with everything bound that a run needs, so that a run
// looks nothing up by name.
type line struct {
	name   Line
	stages []stage
	body   int  // the number of stages before clear
	always int  // the number of commands that are not page actions
	paged  bool // whether an action or a budget depends on the page
	init   bool
	hooks  *Hooks
}

type stage struct {
	name        Stage
	commands    []*commandDecl
	budget      time.Duration
	pageBudgets []*budgetDecl
	// tolerant: a failure cancels nothing, and every one is reported.
	tolerant bool
	// handled: the last command is the wrapped handler.
	handled bool
}

// compile binds a definition to the commands and budgets. With a handler, that
// becomes the last command of generate_page, which is added if need be.
func (r *Runner) compile(def definition, handler *commandDecl) *line {
	stages := def.stages
	l := &line{name: def.line, init: def.line == LineInit}
	if handler != nil && !slices.Contains(stages, StageGeneratePage) {
		at := slices.Index(stages, StageClear)
		if at < 0 {
			at = len(stages)
		}
		stages = slices.Insert(slices.Clone(stages), at, StageGeneratePage)
	}
	actionStage := def.line.actionStage()
	if !slices.Contains(stages, actionStage) {
		actionStage = StageResolvePageDeps
	}
	for _, name := range stages {
		s := stage{name: name, tolerant: name == StageClear || name == StageClose || def.line == LineClose}
		for _, c := range r.commands {
			switch {
			case c.action && name == actionStage:
				l.paged = true
			case !c.action && name == c.stage:
				l.always++
			default:
				continue
			}
			s.commands = append(s.commands, c)
		}
		if handler != nil && name == StageGeneratePage {
			s.commands, s.handled = append(s.commands, handler), true
			l.always++
		}
		s.budget, s.pageBudgets = r.budgetsOf(def.line, name)
		l.paged = l.paged || len(s.pageBudgets) > 0
		l.stages = append(l.stages, s)
	}
	return l
}

func (r *Runner) budgetsOf(line Line, stage Stage) (budget time.Duration, pages []*budgetDecl) {
	if !line.once() {
		budget = defaultBudget
	}
	// Those for this line come second, and so win over those for all lines.
	for _, scope := range []Line{"", line} {
		for _, b := range r.budgets {
			switch {
			case b.stage != stage || b.line != scope:
			case b.paged:
				pages = append(pages, b)
			default:
				budget = max(b.limit, 0)
			}
		}
	}
	return budget, pages
}

// budgetFor returns the budget for a page, and whether it is the page's own.
func (s *stage) budgetFor(page *pattern.Page) (time.Duration, bool) {
	var best *budgetDecl
	for _, b := range s.pageBudgets {
		if b.pattern.Match(page) && (best == nil || !best.pattern.Narrower(b.pattern)) {
			best = b
		}
	}
	if best == nil {
		return s.budget, false
	}
	return max(best.limit, 0), true
}

// attach readies a line for its runs: it drops the stages that have no commands,
// which so cost a run nothing, and lets the observers bind to the rest.
func (r *Runner) attach(l *line) error {
	l.stages = slices.DeleteFunc(l.stages, func(s stage) bool { return len(s.commands) == 0 })
	if l.body = len(l.stages); l.body > 0 && l.stages[l.body-1].name == StageClear {
		l.body--
	}
	h := &Hooks{line: l}
	h.hooksMethods = private.New(&h.tracing)
	l.hooks = h
	var errs []error
	for _, o := range r.observers {
		if err := protect(func() error { o.Attach(h); return nil }); err != nil {
			errs = append(errs, fmt.Errorf("stageline: observer %T could not attach to line %q: %w", o, l.name, err))
		}
	}
	if h.tracing.count > 1 {
		errs = append(errs, errors.New("stageline: several observers make spans; give Observe either exporters.Setup's result or one trace.New"))
	}
	if l.name.once() {
		h.InFlight() // so that a shutdown can name what it is waiting for
	}
	return errors.Join(errs...)
}
