package lifecycle

import (
	"context"
	"fmt"
	"path"
	"runtime"
	"slices"
	"time"
)

// Option is a part of an application, given to [New]. Options are values that
// any number of Runners may share, and their order matters only where a doc
// comment says so.
type Option func(*wiring)

// CommandOption changes how one command runs.
type CommandOption func(*commandDecl)

// BudgetOption narrows a [Budget].
type BudgetOption func(*budgetDecl)

// NoBudget tells [Budget] that a stage may take as long as it likes.
const NoBudget time.Duration = -1

// On adds a command to a stage. Its name must be unique within its module and
// stage. fn runs in parallel with the stage's other commands, and its context
// stays live until the run ends or fails.
func On(stage Stage, name string, fn func(context.Context) error, opts ...CommandOption) Option {
	return declare(commandDecl{stage: stage, fn: fn, plan: CommandPlan{Name: name, Source: caller()}}, opts)
}

// Action adds a command to resolve_page_deps that runs only for pages that
// match, in the syntax of http.ServeMux: "GET /products/{id}". Every action that
// matches runs. [Param] gives its path values.
//
// Actions load data. They are no access control, since the application's
// router may read a path differently.
func Action(page, name string, fn func(context.Context) error, opts ...CommandOption) Option {
	plan := CommandPlan{Name: name, Page: page, Source: caller()}
	return declare(commandDecl{stage: StageResolvePageDeps, action: true, fn: fn, plan: plan}, opts)
}

func declare(decl commandDecl, opts []CommandOption) Option {
	for _, opt := range opts {
		if opt != nil {
			opt(&decl)
		}
	}
	return func(w *wiring) {
		own := decl
		own.plan.Module = w.module
		w.commands = append(w.commands, &own)
	}
}

// Timeout cancels the context of a command that still runs after d. The stage
// waits for the command all the same, and it counts as timed out whatever it
// returns. Only the close line goes on without a command that ignores it.
//
// The deadline is lifted when the command returns in time, so that what it has
// opened stays usable. A longer timeout derived from its context is lifted too.
func Timeout(d time.Duration) CommandOption {
	return func(c *commandDecl) { c.plan.Timeout, c.timed = d, true }
}

// Optional lets the run go on when the command fails. The failure is recorded.
func Optional() CommandOption {
	return func(c *commandDecl) { c.plan.Optional = true }
}

// Module groups options under a name, which labels their commands. A module
// inside another is named "outer/inner".
func Module(name string, opts ...Option) Option {
	source := caller()
	return func(w *wiring) {
		outer := w.module
		w.module = name
		if outer != "" && name != "" {
			w.module = outer + "/" + name
		}
		w.checkName(source, "the name of a module", w.module)
		w.apply(source, opts)
		w.module = outer
	}
}

// Define adds a line, or replaces a standard one. [StageClear], if the line has
// it, must come last.
func Define(line Line, stages ...Stage) Option {
	source := caller()
	return func(w *wiring) { w.define(definition{line, slices.Clone(stages), source}) }
}

// InsertBefore adds a stage right before anchor, in every line that has anchor.
func InsertBefore(anchor, stage Stage) Option {
	return insertion{anchor: anchor, stage: stage, source: caller()}.option
}

// InsertAfter adds a stage after anchor, in every line that has anchor. Several
// stages after one anchor run in the order in which they were given.
func InsertAfter(anchor, stage Stage) Option {
	return insertion{anchor: anchor, stage: stage, after: true, source: caller()}.option
}

func (in insertion) option(w *wiring) { w.insertions = append(w.insertions, in) }

// Budget states how long a stage may take. A stage that takes longer is not
// interrupted: it is counted, and its trace is kept. The default is 500 ms, and
// none on the init and close lines. The narrowest budget that applies wins.
func Budget(stage Stage, d time.Duration, opts ...BudgetOption) Option {
	decl := budgetDecl{stage: stage, limit: d, source: caller()}
	for _, opt := range opts {
		if opt != nil {
			opt(&decl)
		}
	}
	return func(w *wiring) {
		own := decl
		own.module = w.module
		w.budgets = append(w.budgets, &own)
	}
}

// ForLine applies a budget to one line only.
func ForLine(line Line) BudgetOption {
	return func(b *budgetDecl) { b.line = line }
}

// ForPage applies a budget only to pages that match, as in [Action]. It is for
// pages that are slow on purpose: long polls, uploads, exports.
func ForPage(page string) BudgetOption {
	return func(b *budgetDecl) { b.page, b.paged = page, true }
}

// Observe shows every run to the observers. Their order does not matter.
func Observe(observers ...Observer) Option {
	source := caller()
	return func(w *wiring) {
		for _, o := range observers {
			if o == nil {
				w.problem(source, "an observer is nil; leave it out")
				continue
			}
			w.observers = append(w.observers, o)
		}
	}
}

// caller returns where the user called the function that calls it.
func caller() string {
	_, file, line, _ := runtime.Caller(2)
	return fmt.Sprintf("%s:%d", path.Join(path.Base(path.Dir(file)), path.Base(file)), line)
}
