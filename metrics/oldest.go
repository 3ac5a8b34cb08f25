package metrics

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/stageline/stageline/lifecycle"
)

const oldestName = "lifecycle_stage_oldest_running_seconds"

// oldestRunning looks at the runs in flight when it is scraped. A hung stage
// reaches no histogram until it ends, so this is the only series that shows it.
type oldestRunning struct {
	desc *prometheus.Desc

	mu    sync.Mutex
	lines []watchedLine
}

type watchedLine struct {
	plan     lifecycle.LinePlan
	inFlight func() []lifecycle.Flight
}

func newOldestRunning() *oldestRunning {
	return &oldestRunning{desc: prometheus.NewDesc(oldestName,
		"Time that the oldest run in a stage has spent there so far.", []string{"line", "stage"}, nil)}
}

func (o *oldestRunning) watch(plan lifecycle.LinePlan, inFlight func() []lifecycle.Flight) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lines = append(o.lines, watchedLine{plan, inFlight})
}

// Describe implements prometheus.Collector.
func (o *oldestRunning) Describe(ch chan<- *prometheus.Desc) { ch <- o.desc }

// Collect implements prometheus.Collector.
func (o *oldestRunning) Collect(ch chan<- prometheus.Metric) {
	o.mu.Lock()
	lines := o.lines
	o.mu.Unlock()

	// Lines of one name, from one Runner or several, share their series.
	oldest := map[[2]string]time.Duration{}
	note := func(line lifecycle.Line, stage lifecycle.Stage, age time.Duration) {
		key := [2]string{string(line), string(stage)}
		oldest[key] = max(oldest[key], age)
	}
	for _, l := range lines {
		for _, s := range l.plan.Stages {
			note(l.plan.Line, s.Stage, 0)
		}
		for _, f := range l.inFlight() {
			if f.Stage != "" && !f.Expected {
				note(f.Line, f.Stage, f.StageElapsed)
			}
		}
	}
	for labels, age := range oldest {
		ch <- prometheus.MustNewConstMetric(o.desc, prometheus.GaugeValue, age.Seconds(), labels[:]...)
	}
}
