package viewer

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// plan is the lines of all attached Runners, merged by name.
type plan struct {
	// mu guards the shape of the plan. Runs never take it: they count in the
	// shards of their boundLine.
	mu      sync.Mutex
	lines   []*mergedLine
	flights []func() []lifecycle.Flight
	routes  routeSet
}

type mergedLine struct {
	name     lifecycle.Line
	stages   []*mergedStage
	attached []*boundLine
}

type mergedStage struct {
	name        lifecycle.Stage
	budget      time.Duration
	pageBudgets map[string]time.Duration
	commands    []*lifecycle.CommandPlan
}

// boundLine is one attached line. It has the merged stages and commands in the
// order of that line's records.
type boundLine struct {
	name   lifecycle.Line
	stages []boundStage
	// commands are those of all stages, in order. They are the viewer's own
	// copies, since a record's would keep the commands' functions alive.
	commands []*lifecycle.CommandPlan
	shards   []shard
}

type boundStage struct {
	*mergedStage
	first int // the index of its first command in the line's
}

// once reports a line that runs once in a process, and not for its clients.
func once(line lifecycle.Line) bool { return line == lifecycle.LineInit || line == lifecycle.LineClose }

func (p *plan) merge(lp lifecycle.LinePlan, inFlight func() []lifecycle.Flight) *boundLine {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flights = append(p.flights, inFlight)
	i := slices.IndexFunc(p.lines, func(l *mergedLine) bool { return l.name == lp.Line })
	if i < 0 {
		i, p.lines = len(p.lines), append(p.lines, &mergedLine{name: lp.Line})
	}
	line, bound := p.lines[i], &boundLine{name: lp.Line, shards: make([]shard, shardCount)}
	next := 0 // a new stage goes after the one that it follows in lp
	for _, sp := range lp.Stages {
		at := slices.IndexFunc(line.stages, func(s *mergedStage) bool { return s.name == sp.Stage })
		if at < 0 {
			at = next
			line.stages = slices.Insert(line.stages, at, &mergedStage{name: sp.Stage, pageBudgets: map[string]time.Duration{}})
		}
		next = at + 1
		bound.stages = append(bound.stages, boundStage{line.stages[at], len(bound.commands)})
		bound.commands = append(bound.commands, line.stages[at].merge(sp)...)
	}
	line.followOrder(bound)
	line.attached = append(line.attached, bound)
	return bound
}

// followOrder puts the stages of an attached line in its order, in the places that
// they hold. Lines that were attached earlier may not have shown which comes first.
func (l *mergedLine) followOrder(bound *boundLine) {
	next := 0
	for i, s := range l.stages {
		if slices.ContainsFunc(bound.stages, func(b boundStage) bool { return b.mergedStage == s }) {
			l.stages[i] = bound.stages[next].mergedStage
			next++
		}
	}
}

func (s *mergedStage) merge(sp lifecycle.StagePlan) (commands []*lifecycle.CommandPlan) {
	s.budget = sp.Budget
	maps.Copy(s.pageBudgets, sp.PageBudgets)
	for _, cp := range sp.Commands {
		i := slices.IndexFunc(s.commands, func(c *lifecycle.CommandPlan) bool { return nameOf(c) == nameOf(&cp) && c.Page == cp.Page })
		if i < 0 {
			i, s.commands = len(s.commands), append(s.commands, &cp)
		}
		commands = append(commands, s.commands[i])
	}
	return commands
}

// view leaves out stages without commands, and lines with neither those nor runs.
// The routes come with the one that took the most time first.
func (p *plan) view() (lines []lineView, routes []routeView) {
	p.mu.Lock()
	defer p.mu.Unlock()
	lines, routes = []lineView{}, []routeView{}
	for _, l := range p.lines {
		sum := sumOf(l.attached)
		var whole totals
		for key, t := range sum.routes {
			if whole.add(t); !once(l.name) {
				routes = append(routes, viewRoute(l.name, key, t))
			}
		}
		line := lineView{Line: l.name, latency: whole.summary(), Failures: whole.failures, Stages: []stageView{}}
		for _, s := range l.stages {
			line.Stages = append(line.Stages, s.view(sum))
		}
		if len(line.Stages) > 0 || line.Runs > 0 && !once(l.name) {
			lines = append(lines, line)
		}
	}
	rankRoutes(routes)
	return lines, routes
}

func (s *mergedStage) view(sum *lineSum) stageView {
	t := entry(sum.stages, s)
	stage := stageView{
		Stage: s.name, latency: t.summary(), Budget: millis(s.budget), PageBudgets: map[string]millis{}, OverBudget: t.overBudget,
	}
	for page, budget := range s.pageBudgets {
		stage.PageBudgets[page] = millis(budget)
	}
	for _, c := range s.commands {
		t := entry(sum.commands, c)
		stage.Commands = append(stage.Commands, commandView{
			commandName: nameOf(c), Page: c.Page, Optional: c.Optional, Timeout: millis(c.Timeout),
			Source: c.Source, latency: t.summary(), Failures: t.failures, Blocking: millis(t.spent),
		})
	}
	return stage
}

// rankCommands orders commands by blocking time. No client waits for init, close or clear,
// so those stay out.
func rankCommands(lines []lineView) []cost {
	costs := []cost{}
	var total float64
	for _, l := range lines {
		for _, s := range l.Stages {
			for _, c := range s.Commands {
				if c.Blocking > 0 && !once(l.Line) && s.Stage != lifecycle.StageClear {
					costs = append(costs, cost{Line: l.Line, Stage: s.Stage, commandView: c})
					total += float64(c.Blocking)
				}
			}
		}
	}
	for i := range costs {
		costs[i].Share = float64(costs[i].Blocking) / total
	}
	slices.SortStableFunc(costs, func(a, b cost) int { return cmp.Compare(b.Blocking, a.Blocking) })
	return costs
}
