package spa

import (
	"sync"

	"github.com/stageline/stageline/lifecycle"
)

// timeline writes records as User Timing measures. A browser keeps measures for
// ever, so it removes those of each line's run before. A recording in the
// performance panel, and a PerformanceObserver, still see them all.
type timeline struct {
	mu     sync.Mutex
	latest map[lifecycle.Line]map[string]bool
}

func (tl *timeline) add(win window, rec *lifecycle.Record) {
	tl.mu.Lock()
	defer tl.mu.Unlock()
	for name := range tl.latest[rec.Line] {
		win.clearMeasures(name)
	}
	written := map[string]bool{}
	write := func(name string, t *lifecycle.Timing) {
		if t.Outcome != lifecycle.OutcomeSkipped {
			written[name] = true
			win.addMeasure(measure{name, rec.Start.Add(t.Begin), t.End - t.Begin, t.Outcome})
		}
	}

	line := "stageline:" + string(rec.Line)
	stage := func(i int) string { return line + " > " + string(rec.Stages[i].Stage) }
	command := func(i, k int) string { return stage(i) + " > " + rec.Stages[i].Commands[k].Plan.String() }
	write(line, &rec.Timing)
	for i := range rec.Stages {
		write(stage(i), &rec.Stages[i].Timing)
		for k := range rec.Stages[i].Commands {
			write(command(i, k), &rec.Stages[i].Commands[k].Timing)
		}
	}
	for i := range rec.Steps {
		s := &rec.Steps[i]
		write(command(s.Stage, s.Command)+" > "+s.Name, &s.Timing)
	}

	if tl.latest == nil {
		tl.latest = map[lifecycle.Line]map[string]bool{}
	}
	tl.latest[rec.Line] = written
}
