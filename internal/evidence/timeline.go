package evidence

import (
	"slices"
	"time"
)

// moment is a sample as the verdict sees it: the paths on which the command's time
// was passing. There is one for its own goroutine, or several for the children that
// it was waiting for, or none if its goroutine was not found.
type moment struct {
	Sample
	// tasks groups the paths by the function that their goroutines were started to run.
	tasks [][]path
}

// path is a stack that reaches down to the command, through the wait if it is a child's.
type path struct {
	Stack
	weight float64 // its share of its task's goroutines
}

// test says whether a path is of interest.
type test func(*path) bool

func (p *path) index(function string) int {
	return slices.IndexFunc(p.Frames, func(f Frame) bool { return f.Function == function })
}

func inFunction(function string) test {
	return func(p *path) bool { return p.index(function) >= 0 }
}

// share returns how much of the moment passes t. Where several tasks run at once
// it is the least of their shares, since curing only one of them would save nothing.
func (m *moment) share(t test) float64 {
	if len(m.tasks) == 0 {
		return 0
	}
	least := 1.0
	for _, task := range m.tasks {
		var sum float64
		for i := range task {
			if t(&task[i]) {
				sum += task[i].weight
			}
		}
		least = min(least, sum)
	}
	return least
}

// timeline is the moments of one command, oldest first.
type timeline []moment

func newTimeline(samples []Sample) timeline {
	line := make(timeline, len(samples))
	var lastOfWait []Child
	for i := len(samples) - 1; i >= 0; i-- {
		s := samples[i]
		if i == len(samples)-1 || !samePlace(s.Own, samples[i+1].Own) {
			lastOfWait = s.Children
		}
		line[i] = moment{Sample: s, tasks: tasksOf(s.Own, stillRunning(s.Children, lastOfWait))}
	}
	return line
}

// stillRunning returns the children whose task was there at the end of the wait.
// One that ended sooner did not make the wait any longer.
func stillRunning(children, atEnd []Child) []Child {
	kept := slices.DeleteFunc(slices.Clone(children), func(c Child) bool {
		return !slices.ContainsFunc(atEnd, func(last Child) bool { return last.Task == c.Task })
	})
	if len(kept) == 0 {
		return children
	}
	return kept
}

func tasksOf(own *Stack, children []Child) (tasks [][]path) {
	if own == nil {
		return nil
	}
	if len(children) == 0 {
		return [][]path{{{Stack: *own, weight: 1}}}
	}
	goroutines, place := map[string]int{}, map[string]int{}
	for _, c := range children {
		if goroutines[c.Task] == 0 {
			place[c.Task], tasks = len(tasks), append(tasks, nil)
		}
		goroutines[c.Task] += c.Count
	}
	for _, c := range children {
		tasks[place[c.Task]] = append(tasks[place[c.Task]], path{
			Stack:  Stack{Frames: slices.Concat(c.Frames, own.Frames), Kind: c.Kind},
			weight: float64(c.Count) / float64(goroutines[c.Task]),
		})
	}
	return tasks
}

// paths yields every path of every moment.
func (line timeline) paths(yield func(int, *path) bool) {
	for i := range line {
		for _, task := range line[i].tasks {
			for k := range task {
				if !yield(i, &task[k]) {
					return
				}
			}
		}
	}
}

func (line timeline) shares(t test) []float64 {
	shares := make([]float64, len(line))
	for i := range line {
		shares[i] = line[i].share(t)
	}
	return shares
}

// proven returns the time that shares can be trusted to have, of a command that
// took so long. The time between two samples counts only as far as both agree.
// The time before the first and after the last counts only where all agree, and
// then for about one gap: a command that has moved once may have moved again unseen.
// It needs two moments.
func (line timeline) proven(shares []float64, took time.Duration) time.Duration {
	last := len(line) - 1
	var sum float64
	for i := range last {
		sum += float64(line[i+1].Age-line[i].Age) * min(shares[i], shares[i+1])
	}
	if count, _ := tally(shares); count < len(line) {
		return time.Duration(sum)
	}
	meanGap := (line[last].Age - line[0].Age) / time.Duration(last)
	lastGap := line[last].Age - line[last-1].Age
	sum += float64(min(line[0].Age, meanGap)) * shares[0]
	sum += float64(min(took-line[last].Age, max(meanGap, lastGap*3/4))) * shares[last]
	return time.Duration(sum)
}

// spans returns the time that each moment stands for: half of the way to each
// neighbour, and at either end no more than twice the longest gap.
func (line timeline) spans(took time.Duration) []float64 {
	spans := make([]float64, len(line))
	last := len(line) - 1
	var longest time.Duration
	for i := range last {
		gap := line[i+1].Age - line[i].Age
		longest = max(longest, gap)
		spans[i] += float64(gap) / 2
		spans[i+1] += float64(gap) / 2
	}
	spans[0] += float64(min(line[0].Age, 2*longest))
	spans[last] += float64(min(took-line[last].Age, 2*longest))
	return spans
}

// weigh returns the sum of shares, each multiplied by its weight.
func weigh(shares, weights []float64) (sum float64) {
	for i, share := range shares {
		sum += share * weights[i]
	}
	return sum
}

// tally returns how many shares are a majority, and the longest unbroken run of such.
func tally(shares []float64) (count, streak int) {
	run := 0
	for _, share := range shares {
		if share <= 0.5 {
			run = 0
			continue
		}
		count, run = count+1, run+1
		streak = max(streak, run)
	}
	return count, streak
}

// loops reports whether function came back to a line that it had left.
func (line timeline) loops(function string) bool {
	var seen []int
	for i := range line {
		if len(line[i].tasks) == 0 {
			continue
		}
		p := &line[i].tasks[0][0]
		at := p.index(function)
		if at < 0 {
			continue
		}
		switch k := slices.Index(seen, p.Frames[at].Line); {
		case k < 0:
			seen = append(seen, p.Frames[at].Line)
		case k < len(seen)-1:
			return true
		}
	}
	return false
}
