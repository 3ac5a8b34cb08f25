package metrics

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

const (
	causesName = "lifecycle_cause_seconds_total"
	// maxCauses bounds its series on a registry. Those that stand for the overflow
	// come on top: one for each kind, line and stage.
	maxCauses = 500
	// idleLimit is longer than any window of the alerts, so none of them misses a
	// series that was dropped.
	idleLimit = 2 * time.Hour
)

// causeLabels are the values of cause, kind, line, route and stage.
type causeLabels [5]string

// causeCounters is lifecycle_cause_seconds_total. Once it is full, idle series
// give way to new ones, so that one outage does not use up the room for the life
// of the process.
type causeCounters struct {
	*prometheus.CounterVec

	mu        sync.Mutex
	lastAdd   map[causeLabels]time.Time
	lastSweep time.Time
}

func newCauseCounters() *causeCounters {
	return &causeCounters{
		CounterVec: prometheus.NewCounterVec(
			prometheus.CounterOpts{Name: causesName, Help: "Time that runs which broke a budget spent on their cause."},
			[]string{"cause", "kind", "line", "route", "stage"}),
		lastAdd: map[causeLabels]time.Time{},
	}
}

// add reports false if the series is new and there is no room for it.
func (c *causeCounters) add(labels causeLabels, seconds float64) bool {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.lastAdd[labels]; !known && len(c.lastAdd) >= maxCauses {
		c.dropIdle(now)
		if len(c.lastAdd) >= maxCauses {
			return false
		}
	}
	c.lastAdd[labels] = now
	c.WithLabelValues(labels[:]...).Add(seconds)
	return true
}

func (c *causeCounters) dropIdle(now time.Time) {
	if now.Sub(c.lastSweep) < time.Minute {
		return
	}
	c.lastSweep = now
	for labels, at := range c.lastAdd {
		if now.Sub(at) > idleLimit {
			delete(c.lastAdd, labels)
			c.DeleteLabelValues(labels[:]...)
		}
	}
}

// countCause counts a cause in clear, or one in any other stage. The latter is
// counted when the line ends, so that a slow clear does not hide it.
func (l *lineSeries) countCause(rec *lifecycle.Record, ofClear bool) {
	c := rec.Cause
	if c == nil {
		return
	}
	stage := &rec.Stages[c.Stage]
	if (stage.Stage == lifecycle.StageClear) != ofClear {
		return
	}
	spent := c.Duration
	if c.Kind == lifecycle.CauseUnknown {
		// All of the blamed command's time is unexplained.
		spent = stage.Commands[c.Command].Duration
	}
	kind, seconds := string(c.Kind), max(spent, 0).Seconds()
	if !l.causes.add(causeLabels{names.Clip(c.Name, names.MaxLen), kind, l.name, rec.Route, string(stage.Stage)}, seconds) {
		l.causes.WithLabelValues(names.Overflow, kind, l.name, names.Overflow, string(stage.Stage)).Add(seconds)
		l.causeOverflow.WithLabelValues(l.name).Inc()
	}
}
