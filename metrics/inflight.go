package metrics

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/lifecycle"
)

const (
	oldestName  = "lifecycle_stage_oldest_running_seconds"
	backlogName = "lifecycle_backlog_runs"
	waitingName = "lifecycle_backlog_waiting_requests"
)

// inFlight looks at the runs in flight when it is scraped. A hung stage
// reaches no histogram until it ends, so only these series show it.
type inFlight struct {
	oldest, backlog, waiting *prometheus.Desc

	mu    sync.Mutex
	lines []watchedLine
}

type watchedLine struct {
	plan lifecycle.LinePlan
	list func() []lifecycle.Flight
}

func newInFlight() *inFlight {
	return &inFlight{
		oldest:  prometheus.NewDesc(oldestName, "Time that the oldest run in a stage has spent there so far.", []string{"line", "stage"}, nil),
		backlog: prometheus.NewDesc(backlogName, "Runs whose clear or clean-ups have begun and not ended.", []string{"line"}, nil),
		waiting: prometheus.NewDesc(waitingName, "Requests that are waiting for room in the clear backlog.", []string{"line"}, nil),
	}
}

func (o *inFlight) watch(plan lifecycle.LinePlan, list func() []lifecycle.Flight) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lines = append(o.lines, watchedLine{plan, list})
}

// Describe implements prometheus.Collector.
func (o *inFlight) Describe(ch chan<- *prometheus.Desc) {
	ch <- o.oldest
	ch <- o.backlog
	ch <- o.waiting
}

// Collect implements prometheus.Collector.
func (o *inFlight) Collect(ch chan<- prometheus.Metric) {
	o.mu.Lock()
	lines := o.lines
	o.mu.Unlock()

	// Lines of one name, from one Runner or several, share their series.
	oldest := map[[2]string]time.Duration{}
	note := func(line lifecycle.Line, stage lifecycle.Stage, age time.Duration) {
		key := [2]string{string(line), string(stage)}
		oldest[key] = max(oldest[key], age)
	}
	backlog, waiting := map[lifecycle.Line]int{}, map[lifecycle.Line]int{}
	for _, l := range lines {
		var clearing, queued int
		for _, s := range l.plan.Stages {
			note(l.plan.Line, s.Stage, 0)
		}
		for _, f := range l.list() {
			if f.Stage == lifecycle.StageClear {
				clearing++
			}
			if f.Queued {
				queued++
			}
			if f.Stage != "" && !f.Expected {
				note(f.Line, f.Stage, f.StageElapsed)
			}
		}
		backlog[l.plan.Line] += clearing
		waiting[l.plan.Line] += queued
	}
	for line, n := range waiting {
		ch <- prometheus.MustNewConstMetric(o.backlog, prometheus.GaugeValue, float64(backlog[line]), string(line))
		ch <- prometheus.MustNewConstMetric(o.waiting, prometheus.GaugeValue, float64(n), string(line))
	}
	for labels, age := range oldest {
		ch <- prometheus.MustNewConstMetric(o.oldest, prometheus.GaugeValue, age.Seconds(), labels[:]...)
	}
}
