package lifecycle

import (
	"fmt"
	"strings"
	"time"
)

// Plan says what a Runner runs. It is a copy, which the caller may change.
type Plan struct {
	Lines []LinePlan
}

// LinePlan is one line, with its stages in order.
type LinePlan struct {
	Line   Line
	Stages []StagePlan
}

// StagePlan is one stage of a line.
type StagePlan struct {
	Stage Stage
	// Budget is zero when the stage has none.
	Budget time.Duration
	// PageBudgets holds the budgets of single pages by pattern; zero is none.
	PageBudgets map[string]time.Duration
	// Commands are in the order in which they were added.
	Commands []CommandPlan
}

// CommandPlan describes a command.
type CommandPlan struct {
	// Module is empty for a command outside any module.
	Module string
	Name   string
	// Page is the pattern of a page action, and empty for other commands.
	Page     string
	Optional bool
	// Timeout is zero when the command has none.
	Timeout time.Duration
	// Source is the file and line that declared the command.
	Source string
	// Handler marks the wrapped handler, which no module declared.
	Handler bool
}

// String returns "module/name", or the name alone outside a module.
func (c CommandPlan) String() string {
	if c.Module == "" {
		return c.Name
	}
	return c.Module + "/" + c.Name
}

// Plan returns the lines, stages and commands as they were declared, empty stages
// too. A wrapped HTTP handler is not among them.
func (r *Runner) Plan() Plan {
	var p Plan
	for _, def := range r.definitions {
		p.Lines = append(p.Lines, r.compile(def, false).plan())
	}
	return p
}

func (l *line) plan() LinePlan {
	lp := LinePlan{Line: l.name}
	for _, s := range l.stages {
		sp := StagePlan{Stage: s.name, Budget: s.budget}
		for _, b := range s.pageBudgets {
			if sp.PageBudgets == nil {
				sp.PageBudgets = map[string]time.Duration{}
			}
			sp.PageBudgets[b.page] = max(b.limit, 0)
		}
		for _, c := range s.commands {
			sp.Commands = append(sp.Commands, c.plan)
		}
		lp.Stages = append(lp.Stages, sp)
	}
	return lp
}

// String returns the plan as an indented tree, for people to read.
func (p Plan) String() string {
	var b strings.Builder
	for _, l := range p.Lines {
		fmt.Fprintln(&b, l.Line)
		for _, s := range l.Stages {
			fmt.Fprintf(&b, "  %s", s.Stage)
			if s.Budget > 0 {
				fmt.Fprintf(&b, " (budget %v)", s.Budget)
			}
			b.WriteByte('\n')
			for _, c := range s.Commands {
				fmt.Fprintf(&b, "    %s", c)
				if c.Page != "" {
					fmt.Fprintf(&b, ", on %s", c.Page)
				}
				if c.Timeout > 0 {
					fmt.Fprintf(&b, ", timeout %v", c.Timeout)
				}
				if c.Optional {
					b.WriteString(", optional")
				}
				b.WriteByte('\n')
			}
		}
	}
	return b.String()
}
