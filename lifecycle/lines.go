package lifecycle

import "time"

// Line names an ordered list of stages.
type Line string

// The standard lines. [Define] adds others.
const (
	// LineInit runs once at start: init, listen.
	LineInit Line = "init"
	// LineCustomer runs for each request, and at page load in a browser:
	// customer_start, resolve_user_deps, resolve_page_deps, generate_page, clear.
	LineCustomer Line = "customer"
	// LineSPA runs for each in-page navigation: resolve_user_deps,
	// resolve_page_deps, spa_transition.
	LineSPA Line = "spa"
	// LineAfterSPA runs after the new page is shown: after_spa_transition.
	LineAfterSPA Line = "after_spa"
	// LineClose runs once before exit: close.
	LineClose Line = "close"
)

// Stage names a set of commands that run in parallel. A command runs in every
// line that has its stage.
type Stage string

// The stages of the standard lines.
const (
	// StageInit opens what the application needs.
	StageInit Stage = "init"
	// StageListen starts what brings work in, such as a queue consumer.
	StageListen Stage = "listen"
	// StageCustomerStart is for quick set-up of a request.
	StageCustomerStart Stage = "customer_start"
	// StageResolveUserDeps finds out who the client is.
	StageResolveUserDeps Stage = "resolve_user_deps"
	// StageResolvePageDeps loads what this page needs.
	StageResolvePageDeps Stage = "resolve_page_deps"
	// StageGeneratePage makes the answer.
	StageGeneratePage Stage = "generate_page"
	// StageClear is for work after the answer. It always runs, and comes last.
	StageClear Stage = "clear"
	// StageSPATransition is the last stage before a browser shows a new page.
	StageSPATransition Stage = "spa_transition"
	// StageAfterSPATransition is for work after a browser has shown it.
	StageAfterSPATransition Stage = "after_spa_transition"
	// StageClose releases what StageInit opened.
	StageClose Stage = "close"
)

const defaultBudget = 500 * time.Millisecond

// definition is a line before its commands are known.
type definition struct {
	line   Line
	stages []Stage
	source string // empty for a standard line
}

func standardLines() []definition {
	return []definition{
		{line: LineInit, stages: []Stage{StageInit, StageListen}},
		{line: LineCustomer, stages: []Stage{
			StageCustomerStart, StageResolveUserDeps, StageResolvePageDeps, StageGeneratePage, StageClear,
		}},
		{line: LineSPA, stages: []Stage{StageResolveUserDeps, StageResolvePageDeps, StageSPATransition}},
		{line: LineAfterSPA, stages: []Stage{StageAfterSPATransition}},
		{line: LineClose, stages: []Stage{StageClose}},
	}
}

// once reports whether the line belongs to the process rather than to a client.
func (l Line) once() bool { return l == LineInit || l == LineClose }

// actionStage is where the line runs page actions.
func (l Line) actionStage() Stage {
	switch l {
	case LineSPA:
		return StageSPATransition
	case LineAfterSPA:
		return StageAfterSPATransition
	default:
		return StageResolvePageDeps
	}
}
