// Package wire is the format in which a browser posts a record. Pages stay open
// across releases of the server, so within a version fields may be added, and
// never changed or removed.
package wire

import (
	"encoding/json"

	"github.com/stageline/stageline/lifecycle"
)

const (
	// Version is that of the format.
	Version = 1
	// MaxBytes is the size of the largest report, and a browser's own limit for
	// requests that may outlive their page.
	MaxBytes = 64 << 10
	// MaxSteps is the most steps in one report.
	MaxSteps = 100
)

// Report is one run. What did not run is left out.
type Report struct {
	Version int    `json:"v"`
	Line    string `json:"line"`
	Route   string `json:"route,omitempty"`
	Timing
	Stages       []Stage `json:"stages,omitempty"`
	Steps        []Step  `json:"steps,omitempty"`
	DroppedSteps int     `json:"dropped_steps,omitempty"`
}

// Timing counts microseconds from the start of the run. No time of day is sent.
type Timing struct {
	Begin   int64  `json:"begin_us"`
	End     int64  `json:"end_us"`
	Outcome string `json:"outcome"`
}

// Stage is a stage that ran.
type Stage struct {
	Name string `json:"name"`
	Timing
	// Budget, in microseconds, says which of the declared budgets applied.
	Budget   int64     `json:"budget_us"`
	Commands []Command `json:"commands"`
}

// Command is a command that ran.
type Command struct {
	Module string `json:"module,omitempty"`
	Name   string `json:"name"`
	// Page is the pattern of a page action.
	Page string `json:"page,omitempty"`
	Timing
}

// Step is a step. Stage, Command and Parent are positions in the report's own
// lists, and Parent is -1 for a step that lies in no other.
type Step struct {
	Name    string `json:"name"`
	Stage   int    `json:"stage"`
	Command int    `json:"command"`
	Parent  int    `json:"parent"`
	Timing
}

// Encode returns the report of a run that had no wrapped handler, so that all
// commands of a stage that ran have run.
func Encode(rec *lifecycle.Record) []byte {
	kept := min(len(rec.Steps), MaxSteps)
	r := Report{
		Version: Version, Line: string(rec.Line), Route: rec.Route, Timing: timing(&rec.Timing),
		DroppedSteps: rec.DroppedSteps + len(rec.Steps) - kept,
	}
	position := make([]int, len(rec.Stages))
	for i, s := range rec.Stages {
		if s.Outcome == lifecycle.OutcomeSkipped {
			continue
		}
		stage := Stage{Name: string(s.Stage), Timing: timing(&s.Timing), Budget: s.Budget.Microseconds()}
		for _, c := range s.Commands {
			stage.Commands = append(stage.Commands, Command{c.Plan.Module, c.Plan.Name, c.Plan.Page, timing(&c.Timing)})
		}
		position[i], r.Stages = len(r.Stages), append(r.Stages, stage)
	}
	for _, s := range rec.Steps[:kept] {
		r.Steps = append(r.Steps, Step{s.Name, position[s.Stage], s.Command, s.Parent, timing(&s.Timing)})
	}
	body, _ := json.Marshal(r) // strings and integers cannot fail
	return body
}

func timing(t *lifecycle.Timing) Timing {
	return Timing{t.Begin.Microseconds(), t.End.Microseconds(), t.Outcome.String()}
}
