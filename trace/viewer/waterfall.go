package viewer

import "fmt"

// waterfall is a run laid out on a time axis. Places are percentages for SVG
// attributes, because the page's policy forbids style attributes.
type waterfall struct {
	Ticks []axisTick
	Rows  []row
	span  millis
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
}

type box struct{ X, Width string }

func drawWaterfall(r runView) *waterfall {
	w := &waterfall{span: max(r.End, 1000)}
	for _, s := range r.Stages {
		w.span = max(w.span, s.End)
	}
	// Ticks stop short of the right edge, where a label would be cut off.
	for at, every := millis(0), tickStep(w.span); at < w.span-w.span/12; at += every {
		w.Ticks = append(w.Ticks, axisTick{w.place(at), at})
	}
	for _, s := range r.Stages {
		stage := w.row("stage", string(s.Stage), s.interval, "")
		if s.OverBudget {
			stage.Budget, stage.BudgetX = s.Budget, w.place(s.Begin+s.Budget)
		}
		w.Rows = append(w.Rows, stage)
		for _, c := range s.Commands {
			command := w.row("command", c.Name(), c.interval, c.Error)
			command.Optional = c.Optional
			if b := r.Blame; b != nil && b.Reason != reasonLongest && b.Stage == s.Stage && b.commandName == c.commandName {
				command.Guilty, command.Tone = true, b.Reason.Tone()
			}
			if end := c.Begin + c.Duration; c.Blocker {
				command.Blocking, command.BlockingBar = c.Blocking, w.box(end-c.Blocking, end)
			}
			w.Rows = append(w.Rows, command)
			for _, st := range c.Steps {
				step := w.row("step", st.Step, st.interval, st.Error)
				step.Indent = make([]struct{}, min(st.Depth, 6))
				w.Rows = append(w.Rows, step)
			}
		}
	}
	return w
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
