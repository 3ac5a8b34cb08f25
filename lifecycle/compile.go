package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/stageline/stageline/internal/names"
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
	hooks  *Hooks
}

type stage struct {
	name        Stage
	commands    []*commandDecl
	budget      time.Duration
	pageBudgets []*budgetDecl
	// In a tolerant stage a failure cancels nothing, and every one is reported.
	tolerant bool
	// hasHandler means that the last command is the wrapped handler.
	hasHandler bool
}

// compile binds a definition to the commands and budgets. With a handler, that
// becomes the last command of generate_page, which is added if need be.
func (r *Runner) compile(def definition, withHandler bool) *line {
	stages := def.stages
	l := &line{name: def.line}
	if withHandler && !slices.Contains(stages, StageGeneratePage) {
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
		if withHandler && name == StageGeneratePage {
			s.commands, s.hasHandler = append(s.commands, handlerAfter(s.commands)), true
			l.always++
		}
		s.budget, s.pageBudgets = r.budgetsOf(def.line, name)
		l.paged = l.paged || len(s.pageBudgets) > 0
		l.stages = append(l.stages, s)
	}
	return l
}

// handlerAfter declares the wrapped handler. It gives way to a command that has
// taken its name, so that the two never share a series.
func handlerAfter(commands []*commandDecl) *commandDecl {
	plan := CommandPlan{Name: "handler", Handler: true}
	for slices.ContainsFunc(commands, func(c *commandDecl) bool { return c.plan.Module == "" && c.plan.Name == plan.Name }) {
		plan.Name = "wrapped_" + plan.Name
	}
	return &commandDecl{plan: plan, shown: plan, stepNames: names.NewSet(maxStepNames)}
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

// lateLine attaches the observers to a line when it is first needed.
func (r *Runner) lateLine(compile func() *line) func() *line {
	return sync.OnceValue(func() *line {
		l := compile()
		if err := r.attach(l); err != nil {
			logFailure(context.Background(), "stageline: an observer panicked", err, TraceID{})
		}
		return l
	})
}

// attach readies a line for its runs: it drops the stages that have no commands,
// so that they cost a run nothing, and lets the observers bind to the rest.
func (r *Runner) attach(l *line) error {
	l.stages = slices.DeleteFunc(l.stages, func(s stage) bool { return len(s.commands) == 0 })
	if l.body = len(l.stages); l.body > 0 && l.stages[l.body-1].name == StageClear {
		l.body--
	}
	h := &Hooks{line: l}
	h.hooksMethods = private.New(privateHooks{&h.tracing, h})
	l.hooks = h
	var errs []error
	for _, o := range r.observers {
		if err := protect(func() { o.Attach(h) }); err != nil {
			errs = append(errs, fmt.Errorf("stageline: observer %T could not attach to line %q: %w", o, l.name, err))
		}
	}
	if h.tracing.count > 1 {
		errs = append(errs, errors.New("stageline: several observers make spans; give Observe either exporters.Setup's result or one trace.New"))
	}
	if h.labelers > 1 {
		errs = append(errs, errors.New("stageline: several observers sample stacks; give Observe one stacks.New, and none under stageline.Start unless that has WithoutStacks"))
	}
	if l.name.once() {
		h.InFlight() // so that a shutdown can name what it is waiting for
	}
	return errors.Join(errs...)
}
