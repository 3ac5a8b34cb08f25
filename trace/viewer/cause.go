package viewer

import (
	"slices"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

const (
	maxFrames = 64
	// minCallers is how many frames above the cause's own are kept of a deeper stack.
	minCallers   = 16
	maxCauseText = 256
)

// slowness says why a run broke a budget. It never changes, so copies of the run share it.
type slowness struct {
	command int // indexes the run's commands
	// cause is nil if the record has none, and stack if the cause has none.
	cause   *causeView
	stack   *stackView
	step    string
	stepOwn time.Duration
}

// explain follows the record's cause, so that the viewer agrees with spans, series
// and the log. Without one, it takes the stage that is furthest over its budget.
func (r *run) explain(rec *lifecycle.Record) *slowness {
	var stage, command int
	if c := rec.Cause; c != nil {
		stage, command = c.Stage, c.Command
	} else {
		for i := range r.stages {
			if r.stages[i].overrun() > r.stages[stage].overrun() {
				stage = i
			}
		}
		command = rec.Stages[stage].Blocker
	}
	if command >= len(rec.Stages[stage].Commands) {
		return nil // no command ran, so none can be named
	}
	s := &slowness{command: r.commandAt(stage, command), cause: viewCause(rec.Cause), stack: viewStack(rec.Cause)}
	s.step, s.stepOwn = explainingStep(rec, stage, command)
	return s
}

func viewCause(c *lifecycle.Cause) *causeView {
	if c == nil {
		return nil
	}
	return &causeView{
		Kind: c.Kind, Name: copyText(c.Name, maxCauseText), Reason: copyText(c.Reason, maxCauseText),
		Duration: millis(c.Duration), Count: c.Count, frameView: viewFrame(c.Frame), Text: copyText(c.String(), 3*maxCauseText),
	}
}

func viewFrame(f lifecycle.Frame) frameView {
	// It is the end of a long path that names the file.
	return frameView{copyText(f.Function, maxCauseText), copyText(f.File[max(len(f.File)-maxCauseText, 0):], maxCauseText), f.Line}
}

func viewStack(c *lifecycle.Cause) *stackView {
	if c == nil || len(c.Stack) == 0 {
		return nil
	}
	guilty := slices.Index(c.Stack, c.Frame)
	if guilty < 0 {
		guilty = slices.IndexFunc(c.Stack, func(f lifecycle.Frame) bool { return f.Function == c.Frame.Function })
	}
	to := min(len(c.Stack), max(maxFrames, guilty+1+minCallers))
	from := max(to-maxFrames, 0)
	view := &stackView{Frames: make([]frameView, 0, to-from), DroppedFrames: len(c.Stack) - (to - from), guilty: guilty - from}
	for _, f := range c.Stack[from:to] {
		view.Frames = append(view.Frames, viewFrame(f))
	}
	return view
}

// Known reports whether there is a cause with a name. It may be called on nil.
func (c *causeView) Known() bool { return c != nil && c.Kind != lifecycle.CauseUnknown }

// faultKey is equal for the runs that went wrong in the same way.
type faultKey struct {
	routeName
	stage   lifecycle.Stage
	command commandName
	reason  reason
	kind    lifecycle.CauseKind
	name    string
}

// key leaves out the cause's line, which moves about in a function that computes.
func (b *blame) key(route routeName) faultKey {
	key := faultKey{routeName: route, stage: b.Stage, command: b.commandName, reason: b.Reason, name: b.Step}
	if b.Cause.Known() {
		key.kind, key.name = b.Cause.Kind, b.Cause.Name
	}
	return key
}
