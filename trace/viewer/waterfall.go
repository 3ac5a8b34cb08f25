package viewer

import (
	"cmp"
	"fmt"
	"slices"
)

const maxIndent = 8

// waterfall is a run laid out on a time axis. Places are percentages for SVG
// attributes, because the page's policy forbids style attributes.
type waterfall struct {
	Ticks []axisTick
	Rows  []row
	// Plain means that the run has a handler and nothing else, so there are no
	// stages to show and no commands to compare.
	Plain bool
	// HasClient and HasBudget say which marks the legend has to explain.
	HasClient, HasBudget bool
	span                 millis
}

type axisTick struct {
	X     string
	Label millis
}

type row struct {
	interval
	Kind, Name, Error string
	Tone              string
	Indent            []struct{}
	Optional, Guilty  bool
	Bar               box
	// Blocking is the end of the bar that its stage waited for alone.
	Blocking    millis
	BlockingBar box
	// Budget and its place are set when the stage broke it.
	Budget  millis
	BudgetX string
	// Own is set for a step with steps inside it.
	Own    millis
	HasOwn bool
	// Client is the bar's time on the client. The record does not say where in the
	// bar that lay, so such a bar shows neither its blocking time nor its budget.
	Client millis
	// Count and Failures are those of folded calls, and Marks has a box for each.
	Count, Failures int
	Marks           []box
	Annotations     []annotationView
}

type box struct{ X, Width string }

func drawWaterfall(r runView) *waterfall {
	w := &waterfall{span: max(r.End, 1000)}
	w.Plain = len(r.Stages) == 1 && len(r.Stages[0].Commands) == 1 && r.Stages[0].Commands[0].Handler
	for _, s := range r.Stages {
		w.span = max(w.span, s.End)
	}
	if r.Cleanup != nil {
		w.span = max(w.span, r.Cleanup.End)
	}
	// Ticks stop short of the right edge, where a label would be cut off.
	for at, every := millis(0), tickStep(w.span); at < w.span-w.span/12; at += every {
		w.Ticks = append(w.Ticks, axisTick{w.place(at), at})
	}
	if r.Queued > 0 {
		w.Rows = append(w.Rows, w.row("stage", "queued behind clear work", interval{0, r.Queued, r.Queued, "ok"}, ""))
	}
	for i := range r.Stages {
		w.addStage(&r, &r.Stages[i])
	}
	if c := r.Cleanup; c != nil {
		row := w.row("command cleanups", cleanups.Command, c.interval, c.Error)
		row.Guilty = r.Blame != nil && r.Blame.commandName == cleanups
		w.Rows = append(w.Rows, row)
	}
	return w
}

func (w *waterfall) addStage(r *runView, s *stageRun) {
	first := len(w.Rows)
	if !w.Plain {
		w.Rows = append(w.Rows, w.row("stage", string(s.Stage), s.interval, ""))
	}
	for i := range s.Commands {
		c := &s.Commands[i]
		row := w.commandRow(c)
		if b := r.Blame; b != nil && b.Reason != reasonLongest && b.Stage == s.Stage && b.commandName == c.commandName {
			row.Guilty, row.Tone = true, b.Reason.Tone()
		}
		w.Rows = append(w.Rows, row)
		var slow *blame
		if c.caused {
			slow = r.slowBlame
		}
		w.addParts(c, slow)
	}
	if s.OverBudget {
		w.Rows[first].Budget = s.Budget
		if !slices.ContainsFunc(s.Commands, func(c commandRun) bool { return c.Client > 0 }) {
			w.Rows[first].BudgetX, w.HasBudget = w.place(s.Begin+s.Budget), true
		}
	}
}

func (w *waterfall) commandRow(c *commandRun) row {
	row, end := w.row("command", c.Name(), c.interval, c.Error), c.Begin+c.Duration
	row.Optional, row.Annotations, row.Client = c.Optional, c.Annotations, c.Client
	w.HasClient = w.HasClient || c.Client > 0
	if c.Blocker && !w.Plain {
		row.Blocking, row.BlockingBar = c.Blocking, w.box(end-c.Blocking, end)
	}
	return row
}

// branch is a step or a group of calls, with the rows beneath it.
type branch struct {
	row      row
	children []*branch
}

// addParts adds a command's steps and calls as one tree. slow is set if the
// command made the run slow.
func (w *waterfall) addParts(c *commandRun, slow *blame) {
	root, steps := &branch{}, map[int]*branch{}
	path := []*branch{root} // the latest branch at each depth
	for _, s := range c.Steps {
		b, parent := &branch{row: w.row("step", s.Step, s.interval, s.Error)}, path[s.Depth]
		b.row.Own, parent.row.HasOwn = s.Own, true
		if slow != nil && slow.Step == s.Step && b.row.Tone == "" {
			b.row.Tone = toneWarn
		}
		parent.children, path, steps[s.index] = append(parent.children, b), append(path[:s.Depth+1], b), b
	}
	for i := range c.Calls {
		call := &c.Calls[i]
		b, parent := &branch{row: w.callRow(call, slow)}, root
		if call.Depth > 0 {
			parent = path[call.Depth]
		} else if step := steps[call.step]; step != nil {
			parent = step
		}
		parent.children, path = append(parent.children, b), append(path[:call.Depth+1], b)
	}
	w.addChildren(root, 0)
}

func (w *waterfall) addChildren(parent *branch, depth int) {
	slices.SortStableFunc(parent.children, func(a, b *branch) int { return cmp.Compare(a.row.Begin, b.row.Begin) })
	for _, b := range parent.children {
		b.row.Indent = make([]struct{}, min(depth, maxIndent))
		w.Rows = append(w.Rows, b.row)
		w.addChildren(b, depth+1)
	}
}

func (w *waterfall) callRow(c *callRun, slow *blame) row {
	row := w.row("call", c.Summary, c.interval, "")
	row.Count, row.Failures = c.Count, c.Failures
	if slow != nil && slow.Cause.Known() && slow.Cause.Name == c.Summary && row.Tone == "" {
		row.Tone = toneWarn
	}
	for _, t := range c.times {
		row.Marks = append(row.Marks, w.box(millis(t.begin), millis(t.end)))
	}
	return row
}

func (w *waterfall) row(kind, name string, at interval, err string) row {
	r := row{interval: at, Kind: kind, Name: name, Error: err, Bar: w.box(at.Begin, at.End)}
	if at.Outcome != "ok" {
		r.Tone = toneOf(at.Outcome)
	}
	return r
}

func (w *waterfall) share(at millis) float64 {
	return min(max(100*float64(at)/float64(w.span), 0), 100)
}

func (w *waterfall) place(at millis) string { return fmt.Sprintf("%.2f%%", w.share(at)) }

func (w *waterfall) box(begin, end millis) box {
	const thinnest = 0.4 // so that the quickest piece can still be seen
	width := max(w.share(end)-w.share(begin), thinnest)
	return box{fmt.Sprintf("%.2f%%", min(w.share(begin), 100-width)), fmt.Sprintf("%.2f%%", width)}
}

// tickStep is the least of 1, 2, 5, 10, 20... that cuts span into six parts or fewer.
func tickStep(span millis) millis {
	for power := millis(1); ; power *= 10 {
		for _, step := range [...]millis{power, 2 * power, 5 * power} {
			if step > span/6 {
				return step
			}
		}
	}
}
