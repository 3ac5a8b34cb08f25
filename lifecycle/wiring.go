package lifecycle

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/pattern"
)

// wiring collects what the options declare, and all that is wrong with it.
type wiring struct {
	module     string // the module whose options are being applied
	lines      []definition
	insertions []insertion
	commands   []*commandDecl
	budgets    []*budgetDecl
	providers  []providerDecl
	observers  []Observer
	problems   []string
}

type commandDecl struct {
	plan          CommandPlan
	shown         CommandPlan // the copy that records point to, and that observers could write to
	stage         Stage
	fn            func(context.Context) error
	action, timed bool
	pattern       *pattern.Pattern
	stepNames     *names.Set
}

type budgetDecl struct {
	stage          Stage
	limit          time.Duration
	line           Line
	page           string
	paged          bool
	pattern        *pattern.Pattern
	module, source string
}

type insertion struct {
	anchor, stage Stage
	after         bool
	source        string
}

func (w *wiring) apply(source string, opts []Option) {
	for i, opt := range opts {
		if opt == nil {
			w.problem(source, fmt.Sprintf("%soption %d is nil; leave it out", inModule(w.module), i+1))
			continue
		}
		opt(w)
	}
}

func (w *wiring) problem(source, text string) {
	w.problems = append(w.problems, source+": "+text)
}

func (w *wiring) checkName(source, what, name string) {
	if err := names.Check(name); err != nil {
		w.problem(source, fmt.Sprintf("%s %v; give it a short, printable one", what, err))
	}
}

func (w *wiring) err() error {
	switch len(w.problems) {
	case 0:
		return nil
	case 1:
		return fmt.Errorf("stageline: %s", w.problems[0])
	}
	return fmt.Errorf("stageline: %d wiring problems:\n  %s", len(w.problems), strings.Join(w.problems, "\n  "))
}

func inModule(module string) string {
	if module == "" {
		return ""
	}
	return fmt.Sprintf("module %q, ", module)
}

func (w *wiring) find(line Line) int {
	return slices.IndexFunc(w.lines, func(d definition) bool { return d.line == line })
}

func (w *wiring) define(def definition) {
	w.checkName(def.source, "the name of a line", string(def.line))
	if strings.HasPrefix(string(def.line), names.BrowserPrefix) {
		w.problem(def.source, fmt.Sprintf("line %q: the prefix %q is kept for what browsers report; rename it", def.line, names.BrowserPrefix))
	}
	for i, s := range def.stages {
		w.checkName(def.source, fmt.Sprintf("line %q: the name of stage %d", def.line, i+1), string(s))
		if slices.Contains(def.stages[:i], s) {
			w.problem(def.source, fmt.Sprintf("line %q has stage %q twice; remove one", def.line, s))
		}
		if s == StageClear && i != len(def.stages)-1 {
			w.problem(def.source, fmt.Sprintf("line %q has stages after %q; move it to the end", def.line, s))
		}
	}
	switch i := w.find(def.line); {
	case i < 0:
		w.lines = append(w.lines, def)
	case w.lines[i].source == "":
		w.lines[i] = def
	default:
		w.problem(def.source, fmt.Sprintf("line %q is already defined at %s; keep one, and extend it with InsertBefore or InsertAfter",
			def.line, w.lines[i].source))
	}
}

// insertStages applies the insertions once every line is known. One may be
// anchored on the stage that another adds, in either order.
func (w *wiring) insertStages() {
	var done []insertion
	for todo := w.insertions; len(todo) > 0; {
		i := slices.IndexFunc(todo, func(in insertion) bool { return w.hasStage("", in.anchor) })
		if i < 0 {
			for _, in := range todo {
				w.problem(in.source, fmt.Sprintf("stage %q is to go next to %q, but %s", in.stage, in.anchor, w.noSuchStage()))
			}
			return
		}
		w.insert(todo[i], done)
		done = append(done, todo[i])
		todo = slices.Delete(todo, i, i+1)
	}
}

func (w *wiring) insert(in insertion, done []insertion) {
	w.checkName(in.source, "the name of an inserted stage", string(in.stage))
	if in.stage == StageClear || in.after && in.anchor == StageClear {
		w.problem(in.source, fmt.Sprintf("stage %q must stay last; insert before it, or use Define", StageClear))
		return
	}
	same := func(stage Stage) bool {
		return slices.ContainsFunc(done, func(d insertion) bool {
			return d.anchor == in.anchor && d.after == in.after && d.stage == stage
		})
	}
	if same(in.stage) {
		return // two modules may both ask for the stage that they share
	}
	for i := range w.lines {
		def := &w.lines[i]
		at := slices.Index(def.stages, in.anchor)
		if at < 0 {
			continue
		}
		if slices.Contains(def.stages, in.stage) {
			w.problem(in.source, fmt.Sprintf("line %q already has stage %q; give the new stage another name", def.line, in.stage))
			continue
		}
		if in.after {
			for at++; at < len(def.stages) && same(def.stages[at]); {
				at++
			}
		}
		def.stages = slices.Insert(def.stages, at, in.stage)
	}
}

// hasStage looks in one line, or in all when line is empty.
func (w *wiring) hasStage(line Line, stage Stage) bool {
	return slices.ContainsFunc(w.lines, func(d definition) bool {
		return (line == "" || d.line == line) && slices.Contains(d.stages, stage)
	})
}

func (w *wiring) noSuchStage() string {
	var known []string
	for _, d := range w.lines {
		for _, s := range d.stages {
			if !slices.Contains(known, string(s)) {
				known = append(known, string(s))
			}
		}
	}
	return "no line has that stage; add it with Define or InsertAfter, or use one of: " + strings.Join(known, ", ")
}

func (w *wiring) checkCommands() {
	type key struct {
		stage        Stage
		module, name string
	}
	seen := map[key]string{}
	for _, c := range w.commands {
		what := fmt.Sprintf("%sstage %q, command %.80q: ", inModule(c.plan.Module), c.stage, c.plan.Name)
		problem := func(text string) { w.problem(c.plan.Source, what+text) }

		w.checkName(c.plan.Source, what+"the name", c.plan.Name)
		if c.fn == nil {
			problem("the function is nil; give it one")
		}
		if c.timed && c.plan.Timeout <= 0 {
			problem(fmt.Sprintf("the timeout is %v; make it positive, or leave Timeout out", c.plan.Timeout))
		}
		if !w.hasStage("", c.stage) {
			problem(w.noSuchStage())
		}
		k := key{c.stage, c.plan.Module, c.plan.Name}
		if first, ok := seen[k]; ok {
			problem("added twice, first at " + first + "; rename one")
		} else {
			seen[k] = c.plan.Source
		}
		if c.action {
			c.pattern = parsePage(c.plan.Page, problem)
		}
		c.shown, c.stepNames = c.plan, names.NewSet(maxStepNames)
	}
}

func (w *wiring) checkBudgets() {
	type key struct {
		stage Stage
		line  Line
		page  string
	}
	seen := map[key]*budgetDecl{}
	for _, b := range w.budgets {
		problem := func(text string) {
			w.problem(b.source, fmt.Sprintf("%sbudget of stage %q: %s", inModule(b.module), b.stage, text))
		}
		if b.limit <= 0 && b.limit != NoBudget {
			problem(fmt.Sprintf("it is %v; make it positive, or use NoBudget", b.limit))
		}
		switch {
		case !w.hasStage("", b.stage):
			problem(w.noSuchStage())
		case !w.hasStage(b.line, b.stage):
			problem(fmt.Sprintf("no line %q has that stage; correct ForLine", b.line))
		}
		if b.paged {
			b.pattern = parsePage(b.page, problem)
		}
		k := key{b.stage, b.line, b.page}
		if first := seen[k]; first != nil && first.limit != b.limit {
			problem("it has another at " + first.source + "; keep one, or narrow them with ForLine or ForPage")
		}
		seen[k] = b
	}
}

func parsePage(page string, problem func(string)) *pattern.Pattern {
	if err := names.Check(page); err != nil {
		problem(fmt.Sprintf(`the page %v; write it like "GET /products/{id}"`, err))
		return nil
	}
	p, err := pattern.Parse(page)
	if err != nil {
		problem(fmt.Sprintf("page %q: %v", page, err))
	}
	return p
}
