package lifecycle

import (
	"cmp"
	"slices"
	"time"
)

type interval struct{ begin, end mark }

// stepTimes is when a step ran, and which parts of that were not its own doing.
type stepTimes struct {
	interval
	excluded []interval
}

// measureSteps sets the Duration and the Own time of steps, the first of which
// has the index first in its record.
func measureSteps(steps []StepRecord, times []stepTimes, first int, cut mark) {
	var children map[int][]interval
	for i := range steps {
		if parent := steps[i].Parent - first; parent >= 0 {
			if children == nil {
				children = map[int][]interval{}
			}
			children[parent] = append(children[parent], times[i].interval)
		}
	}
	for i := range steps {
		t := &times[i]
		counted := interval{t.begin, t.begin.limit(t.end, cut)}
		steps[i].Duration = counted.without(slices.Clone(t.excluded))
		steps[i].Own = min(counted.without(append(children[i], t.excluded...)), steps[i].Duration)
	}
}

// without returns the server's time in iv that none of parts covers. It sorts parts.
func (iv interval) without(parts []interval) (total time.Duration) {
	slices.SortFunc(parts, func(a, b interval) int { return cmp.Compare(a.begin.at, b.begin.at) })
	from := iv.begin
	for _, p := range parts {
		if p.begin.at >= iv.end.at {
			break
		}
		if p.begin.at > from.at {
			total += from.until(p.begin, noCut)
		}
		if p.end.at > from.at {
			from = p.end
		}
	}
	if from.at < iv.end.at {
		total += from.until(iv.end, noCut)
	}
	return total
}
