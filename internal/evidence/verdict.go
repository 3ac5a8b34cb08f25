package evidence

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

const (
	// minSamples is the fewest samples that can name anything, if none disagrees. Fewer
	// often agree by chance, where the command goes round a loop.
	minSamples = 5
	// minInLoop takes its place once the samples have shown such a loop.
	minInLoop = 8
	// maxFrames is the longest stack of a finding.
	maxFrames = 128
)

// Finding is what samples show.
type Finding struct {
	// Kind is empty if they prove nothing, and Reason then says why.
	Kind   Kind
	Reason string
	// Duration is the time in Frame's function: that of Kind, if there is one.
	Duration time.Duration
	// Frame is zero where no function stands out. Stack passes through it.
	Frame Frame
	Stack []Frame
}

// Callers returns the stack from Frame outward, or nil if there is no Frame.
func (f *Finding) Callers() []Frame {
	if i := slices.Index(f.Stack, f.Frame); i >= 0 {
		return f.Stack[i:]
	}
	return nil
}

// Verdict returns the function and the kind that hold more than half of the time
// of a command that took so long.
func (l *Log) Verdict(took time.Duration) Finding {
	samples, skipped := l.read()
	// The command may have ended while the last one was taken.
	for len(samples) > 0 && samples[len(samples)-1].Age > took {
		samples = samples[:len(samples)-1]
	}
	line := newTimeline(samples)
	if reason := line.lacks(took, skipped); reason != "" {
		return Finding{Reason: reason}
	}
	function := line.deepest(func(shares []float64, caller string) bool {
		count, streak := tally(shares)
		if count < minSamples || count == minSamples && count < len(line) || line.proven(shares, took) <= took/2 {
			return false
		}
		// In a loop each sample is a random draw, and a few of them may agree by chance.
		inLoop := streak < count || line.loops(caller)
		return !inLoop || streak >= minInLoop || count >= minInLoop && 5*count >= 4*len(line)
	})
	if function == "" {
		return Finding{Reason: "no function holds half of the time"}
	}

	spans := line.spans(took)
	kind := line.mainKind(function, spans)
	shares := line.shares(doing(kind, function))
	spent := time.Duration(weigh(shares, spans))
	// Kinds that take turns are rarely seen twice in a row, so the estimate has to do.
	count, streak := tally(shares)
	if line.proven(shares, took) <= took/2 && (streak == count || 5*count < 3*len(line) || spent <= took/2) {
		found := line.place(function, inFunction(function), spans)
		found.Reason = "the time is split between several kinds of work"
		found.Duration = time.Duration(weigh(line.shares(inFunction(function)), spans))
		return found
	}
	found := line.place(function, doing(kind, function), spans)
	found.Kind, found.Duration = kind, spent
	return found
}

// lacks says why the samples cannot prove anything, or returns "".
func (line timeline) lacks(took time.Duration, skipped bool) string {
	enough := func(shares []float64) bool {
		count, _ := tally(shares)
		return count >= minSamples && line.proven(shares, took) > took/2
	}
	switch {
	case enough(line.shares(func(*path) bool { return true })):
		return ""
	case enough(slices.Repeat([]float64{1}, len(line))):
		return "the command's goroutine was not found by its profiler labels"
	case skipped:
		return fmt.Sprintf("too few stack samples (%d), because sampling had used up its share of the CPU", len(line))
	}
	return fmt.Sprintf("too few stack samples (%d)", len(line))
}

// Latest returns where the command was at its last sample, and for how long it had
// been seen there. Its Kind is empty if that is not known.
func (l *Log) Latest() Finding {
	samples, _ := l.read()
	if len(samples) == 0 {
		return Finding{}
	}
	last := len(samples) - 1
	now := newTimeline(samples[last:])
	found := now.common()
	if found.Frame.Function == "" {
		return Finding{}
	}
	found.Kind = now.mainKind(found.Frame.Function, []float64{1})
	same := doing(found.Kind, found.Frame.Function)
	if now[0].share(same) == 0 {
		// Its children are doing different things, so all that is sure is that it waits.
		found.Kind, same = now[0].Own.Kind, inFunction(found.Frame.Function)
	}
	first := last
	for ; first > 0; first-- {
		// Every scrape asks this of every stuck run, and most of those have not moved.
		before := samples[first-1 : first]
		unmoved := before[0].Own == samples[first].Own && len(before[0].Children) == 0
		if !unmoved && newTimeline(before)[0].share(same) <= 0.5 {
			break
		}
	}
	found.Duration = samples[last].Age - samples[first].Age
	return found
}

// common returns the place that three quarters of the moments have in common.
func (line timeline) common() Finding {
	weights := slices.Repeat([]float64{1}, len(line))
	function := line.deepest(func(shares []float64, _ string) bool {
		return weigh(shares, weights) >= 0.75*float64(len(line))
	})
	if function == "" {
		return Finding{}
	}
	return line.place(function, inFunction(function), weights)
}

// deepest returns the innermost function that holds, or "". A library's function
// is considered only if most moments have none of the application. holds is also
// told the function further out that held last.
func (line timeline) deepest(holds func(shares []float64, caller string) bool) string {
	for origin := Application; origin > Runtime; origin-- {
		present, _ := tally(line.shares(func(p *path) bool {
			return slices.ContainsFunc(p.Frames, func(f Frame) bool { return f.Origin == origin })
		}))
		var found string
		for _, function := range line.candidates(origin) {
			if holds(line.shares(inFunction(function)), found) && !line.calls(function, found) {
				found = function
			}
		}
		if found != "" || 2*present > len(line) {
			return found
		}
	}
	return ""
}

// calls reports whether outer is further out than inner in most paths that have both.
func (line timeline) calls(outer, inner string) bool {
	var balance float64
	for _, p := range line.paths {
		if o, i := p.index(outer), p.index(inner); o >= 0 && i >= 0 {
			balance += p.weight * float64(cmp.Compare(o, i))
		}
	}
	return balance > 0
}

// candidates returns the functions of an origin, in the order of the greatest depth at
// which each was seen. One that is called at several depths may follow its callees.
func (line timeline) candidates(origin Origin) []string {
	depth := map[string]int{}
	var functions []string
	for _, p := range line.paths {
		for i, f := range slices.Backward(p.Frames) {
			if f.Origin != origin {
				continue
			}
			if depth[f.Function] == 0 {
				functions = append(functions, f.Function)
			}
			depth[f.Function] = max(depth[f.Function], len(p.Frames)-i)
		}
	}
	slices.SortStableFunc(functions, func(a, b string) int { return cmp.Compare(depth[a], depth[b]) })
	return functions
}

func doing(kind Kind, function string) test {
	return func(p *path) bool { return p.Kind == kind && p.index(function) >= 0 }
}

func (line timeline) mainKind(function string, weights []float64) (main Kind) {
	sums := map[Kind]float64{}
	for i, p := range line.paths {
		if p.index(function) >= 0 {
			if sums[p.Kind] += weights[i] * p.weight; sums[p.Kind] >= sums[main] {
				main = p.Kind
			}
		}
	}
	return main
}

// place returns the line of function that has the most weight among the paths that
// pass t, with a stack through it.
func (line timeline) place(function string, t test, weights []float64) Finding {
	sums := map[int]float64{}
	var found Finding
	for i, p := range line.paths {
		if !t(p) {
			continue
		}
		at := p.index(function)
		frame := p.Frames[at]
		if sums[frame.Line] += weights[i] * p.weight; sums[frame.Line] >= sums[found.Frame.Line] {
			// The runtime's own calls at the top say no more than the kind does.
			top := slices.IndexFunc(p.Frames, func(f Frame) bool { return f.Origin != Runtime })
			from := max(top-1, at-maxFrames+1, 0)
			found.Frame, found.Stack = frame, p.Frames[from:min(len(p.Frames), from+maxFrames)]
		}
	}
	return found
}
