package viewer

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// plan is the lines of all attached Runners, merged by name, with their totals.
type plan struct {
	// mu guards the shape of the plan. Runs never take it: they reach their totals
	// through a boundLine.
	mu      sync.Mutex
	lines   []*lineTotals
	flights []func() []lifecycle.Flight
}

type lineTotals struct {
	name     lifecycle.Line
	duration histogram
	failures atomic.Int64
	stages   []*stageTotals
}

type stageTotals struct {
	name        lifecycle.Stage
	budget      time.Duration
	pageBudgets map[string]time.Duration
	duration    histogram
	overBudget  atomic.Int64
	commands    []*commandTotals
}

type commandTotals struct {
	plan               lifecycle.CommandPlan
	duration           histogram
	failures, blocking atomic.Int64
}

// boundLine has the totals of one attached line, where its records have their parts.
type boundLine struct {
	*lineTotals
	bound []boundStage
}

type boundStage struct {
	*stageTotals
	bound []*commandTotals
}

// once reports a line that runs once in a process, and not for its clients.
func once(line lifecycle.Line) bool { return line == lifecycle.LineInit || line == lifecycle.LineClose }

func (p *plan) merge(lp lifecycle.LinePlan, inFlight func() []lifecycle.Flight) *boundLine {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flights = append(p.flights, inFlight)
	i := slices.IndexFunc(p.lines, func(l *lineTotals) bool { return l.name == lp.Line })
	if i < 0 {
		i, p.lines = len(p.lines), append(p.lines, &lineTotals{name: lp.Line})
	}
	line := &boundLine{lineTotals: p.lines[i]}
	next := 0 // a new stage goes after the one that it follows in lp
	for _, sp := range lp.Stages {
		at := slices.IndexFunc(line.stages, func(s *stageTotals) bool { return s.name == sp.Stage })
		if at < 0 {
			at = next
			line.stages = slices.Insert(line.stages, at, &stageTotals{name: sp.Stage, pageBudgets: map[string]time.Duration{}})
		}
		line.bound, next = append(line.bound, line.stages[at].merge(sp)), at+1
	}
	return line
}

func (s *stageTotals) merge(sp lifecycle.StagePlan) boundStage {
	s.budget = sp.Budget
	maps.Copy(s.pageBudgets, sp.PageBudgets)
	stage := boundStage{stageTotals: s}
	for _, cp := range sp.Commands {
		i := slices.IndexFunc(s.commands, func(c *commandTotals) bool {
			return c.plan.Module == cp.Module && c.plan.Name == cp.Name && c.plan.Page == cp.Page
		})
		if i < 0 {
			i, s.commands = len(s.commands), append(s.commands, &commandTotals{plan: cp})
		}
		stage.bound = append(stage.bound, s.commands[i])
	}
	return stage
}

// countLine counts all but clear, so that a clear that hangs hides nothing.
func (l *boundLine) countLine(rec *lifecycle.Record) {
	l.duration.observe(rec.Duration)
	if rec.Outcome.Failed() {
		l.failures.Add(1)
	}
	for i := range rec.Stages {
		if s := &rec.Stages[i]; s.Stage != lifecycle.StageClear {
			l.bound[i].count(s)
		}
	}
}

func (l *boundLine) countClear(rec *lifecycle.Record) {
	if s := clearOf(rec); s != nil {
		l.bound[len(rec.Stages)-1].count(s)
	}
}

// clearOf returns the record's clear stage, or nil if it has no commands there.
func clearOf(rec *lifecycle.Record) *lifecycle.StageRecord {
	if n := len(rec.Stages); n > 0 && rec.Stages[n-1].Stage == lifecycle.StageClear && len(rec.Stages[n-1].Commands) > 0 {
		return &rec.Stages[n-1]
	}
	return nil
}

func (b *boundStage) count(s *lifecycle.StageRecord) {
	if s.Outcome == lifecycle.OutcomeSkipped {
		return
	}
	b.duration.observe(s.Duration)
	if s.OverBudget() {
		b.overBudget.Add(1)
	}
	for k := range s.Commands {
		c := &s.Commands[k]
		if c.Outcome == lifecycle.OutcomeSkipped {
			continue
		}
		totals := b.bound[c.Index]
		totals.duration.observe(c.Duration)
		if c.Outcome.Failed() {
			totals.failures.Add(1)
		}
		if k == s.Blocker {
			totals.blocking.Add(int64(s.Blocking))
		}
	}
}

// view leaves out stages without commands, and lines with neither those nor runs.
func (p *plan) view() []lineView {
	p.mu.Lock()
	defer p.mu.Unlock()
	lines := []lineView{}
	for _, l := range p.lines {
		line := lineView{Line: l.name, latency: l.duration.summary(), Failures: l.failures.Load(), Stages: []stageView{}}
		for _, s := range l.stages {
			line.Stages = append(line.Stages, s.view())
		}
		if len(line.Stages) > 0 || line.Runs > 0 && !once(l.name) {
			lines = append(lines, line)
		}
	}
	return lines
}

func (s *stageTotals) view() stageView {
	stage := stageView{
		Stage: s.name, latency: s.duration.summary(), Budget: millis(s.budget),
		PageBudgets: map[string]millis{}, OverBudget: s.overBudget.Load(),
	}
	for page, budget := range s.pageBudgets {
		stage.PageBudgets[page] = millis(budget)
	}
	for _, c := range s.commands {
		stage.Commands = append(stage.Commands, commandView{
			commandName: nameOf(&c.plan), Page: c.plan.Page, Optional: c.plan.Optional, Timeout: millis(c.plan.Timeout),
			Source: c.plan.Source, latency: c.duration.summary(), Failures: c.failures.Load(), Blocking: millis(c.blocking.Load()),
		})
	}
	return stage
}

// rank orders commands by blocking time. No client waits for init, close or clear,
// so those stay out.
func rank(lines []lineView) []cost {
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
