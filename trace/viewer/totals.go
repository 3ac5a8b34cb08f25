package viewer

import (
	"net/http"
	"sync"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// totals is what has been counted for a route, a stage or a command.
type totals struct {
	failures, overBudget int64
	// serverFaults also has the runs of a route that ended well, but gave a server error.
	serverFaults int64
	// spent is the duration of a route's runs, or the blocking time of a command.
	spent time.Duration
	histogram
}

func (t *totals) add(other *totals) {
	t.failures += other.failures
	t.overBudget += other.overBudget
	t.serverFaults += other.serverFaults
	t.spent += other.spent
	t.histogram.add(&other.histogram)
}

// shard holds a part of one line's totals. A run counts under its one lock.
type shard struct {
	mu               sync.Mutex
	routes           map[routeKey]*totals
	stages, commands []totals        // as in the boundLine
	_                [cacheLine]byte // keeps the next shard off this one's cache line
}

// lockShard returns this processor's shard, locked, and its index.
func (l *boundLine) lockShard() (*shard, shardChoice) {
	choice := takeChoice()
	if !l.shards[choice].mu.TryLock() {
		// Another processor may have made the same choice, so this one moves on.
		choice = choice.next()
		l.shards[choice].mu.Lock()
	}
	choice.release()
	s := &l.shards[choice]
	if s.routes == nil {
		s.routes, s.stages, s.commands = map[routeKey]*totals{}, make([]totals, len(l.stages)), make([]totals, len(l.commands))
	}
	return s, choice
}

// countLine counts all but clear, so that a clear that hangs hides nothing. It
// returns the index of the shard that it used.
func (l *boundLine) countLine(rec *lifecycle.Record, routes *routeSet) shardChoice {
	s, choice := l.lockShard()
	defer s.mu.Unlock()
	key := routeOf(rec)
	route := s.routes[key]
	if route == nil {
		route = entry(s.routes, routes.admit(key))
	}
	route.observe(rec.Duration)
	route.spent += rec.Duration
	if rec.Outcome.Failed() {
		route.failures++
	} else if serverFault(rec) {
		route.serverFaults++
	}
	overBudget := false
	for i := range rec.Stages {
		if stage := &rec.Stages[i]; stage.Stage != lifecycle.StageClear {
			l.countStage(s, i, stage)
			overBudget = overBudget || stage.OverBudget()
		}
	}
	if overBudget {
		route.overBudget++
	}
	return choice
}

func (l *boundLine) countClear(rec *lifecycle.Record) {
	if stage := clearOf(rec); stage != nil {
		s, _ := l.lockShard()
		defer s.mu.Unlock()
		l.countStage(s, len(rec.Stages)-1, stage)
	}
}

func (l *boundLine) countStage(s *shard, index int, stage *lifecycle.StageRecord) {
	if stage.Outcome == lifecycle.OutcomeSkipped {
		return
	}
	s.stages[index].observe(stage.Duration)
	if stage.OverBudget() {
		s.stages[index].overBudget++
	}
	commands := s.commands[l.stages[index].first:]
	for k := range stage.Commands {
		c := &stage.Commands[k]
		if c.Outcome == lifecycle.OutcomeSkipped {
			continue
		}
		t := &commands[c.Index]
		t.observe(c.Duration)
		if c.Outcome.Failed() {
			t.failures++
		}
		if k == stage.Blocker {
			t.spent += stage.Blocking
		}
	}
}

// clearOf returns the record's clear stage, or nil if it has no commands there.
func clearOf(rec *lifecycle.Record) *lifecycle.StageRecord {
	if n := len(rec.Stages); n > 0 && rec.Stages[n-1].Stage == lifecycle.StageClear && len(rec.Stages[n-1].Commands) > 0 {
		return &rec.Stages[n-1]
	}
	return nil
}

func serverFault(rec *lifecycle.Record) bool {
	return rec.ServerFault || rec.HTTP != nil && rec.HTTP.Status >= http.StatusInternalServerError
}

// lineSum is the totals of all shards of all the attached lines with one name.
type lineSum struct {
	routes   map[routeKey]*totals
	stages   map[*mergedStage]*totals
	commands map[*lifecycle.CommandPlan]*totals
}

func sumOf(lines []*boundLine) *lineSum {
	sum := &lineSum{map[routeKey]*totals{}, map[*mergedStage]*totals{}, map[*lifecycle.CommandPlan]*totals{}}
	for _, l := range lines {
		for i := range l.shards {
			sum.add(l, &l.shards[i])
		}
	}
	return sum
}

func (sum *lineSum) add(l *boundLine, s *shard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, t := range s.routes {
		entry(sum.routes, key).add(t)
	}
	for i := range s.stages {
		entry(sum.stages, l.stages[i].mergedStage).add(&s.stages[i])
	}
	for i := range s.commands {
		entry(sum.commands, l.commands[i]).add(&s.commands[i])
	}
}

// entry returns the totals under key, which it adds if they are missing.
func entry[K comparable](all map[K]*totals, key K) *totals {
	t := all[key]
	if t == nil {
		t = new(totals)
		all[key] = t
	}
	return t
}
