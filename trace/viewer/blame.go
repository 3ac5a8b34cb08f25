package viewer

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// reason is why a command is named.
type reason string

const (
	reasonStuck    reason = "stuck"
	reasonFailure  reason = "failure"
	reasonStatus   reason = "status_5xx"
	reasonBudget   reason = "budget"
	reasonOptional reason = "optional_failure"
	reasonLongest  reason = "longest" // nothing is wrong
)

// findingAge is how long a run that went wrong stays at the top of the overview.
const findingAge = 5 * time.Minute

// blame names the command that best explains the run, or nil if none does.
func (r *run) blame() *blame {
	if b := r.firstFailure(false, reasonFailure); b != nil {
		return b
	}
	var worst, longest, last *stage
	for i := range r.stages {
		s := &r.stages[i]
		if s.outcome == lifecycle.OutcomeSkipped || s.from == s.to {
			continue
		}
		if s.overrun() > 0 && (worst == nil || s.overrun() > worst.overrun()) {
			worst = s
		}
		if s.name != lifecycle.StageClear {
			if last = s; longest == nil || s.blocking > longest.blocking {
				longest = s
			}
		}
	}
	if r.status >= http.StatusInternalServerError && r.outcome == lifecycle.OutcomeOK && last != nil {
		// The record does not say which command answered early, so only a handler is named.
		if c := &r.commands[last.to-1]; c.plan.Handler && c.outcome == lifecycle.OutcomeOK {
			return r.blameOn(last, last.to-1, reasonStatus)
		}
	}
	if worst != nil {
		return r.blameOn(worst, worst.blocker, reasonBudget)
	}
	if r.outcome != lifecycle.OutcomeOK || r.status >= http.StatusInternalServerError {
		return nil
	}
	if b := r.firstFailure(true, reasonOptional); b != nil || longest == nil {
		return b
	}
	return r.blameOn(longest, longest.blocker, reasonLongest)
}

func (r *run) firstFailure(optional bool, why reason) *blame {
	for i := range r.stages {
		s, first := &r.stages[i], -1
		for k := s.from; k < s.to; k++ {
			c := &r.commands[k]
			if c.outcome.Failed() && c.plan.Optional == optional && (first < 0 || c.end < r.commands[first].end) {
				first = k
			}
		}
		if first >= 0 {
			return r.blameOn(s, first, why)
		}
	}
	return nil
}

func (r *run) blameOn(s *stage, index int, why reason) *blame {
	c := &r.commands[index]
	b := &blame{
		Reason: why, Stage: s.name, commandName: nameOf(c.plan), Source: c.plan.Source,
		Outcome: c.outcome.String(), Duration: millis(c.duration), Budget: millis(s.budget),
	}
	if index == s.blocker {
		b.Blocking = millis(s.blocking)
	}
	return b
}

// findings groups what is wrong now by command: what is stuck, and then what
// went wrong most lately.
func findings(flights []flightView, lists ...runList) []finding {
	type key struct {
		line   lifecycle.Line
		stage  lifecycle.Stage
		name   commandName
		reason reason
	}
	found, at := []finding{}, map[key]int{}
	add := func(f finding) {
		k := key{f.Line, f.Stage, f.commandName, f.Reason}
		if _, ok := at[k]; !ok {
			at[k], found = len(found), append(found, f)
		}
		found[at[k]].Runs++
	}
	for _, f := range flights {
		for _, name := range f.Waiting {
			if f.Stuck {
				add(finding{Line: f.Line, TraceID: f.TraceID, blame: blame{
					Reason: reasonStuck, Stage: f.Stage, commandName: name, Duration: f.StageElapsed, Budget: f.Budget,
				}})
			}
		}
	}
	var runs []runSummary
	for _, list := range lists {
		runs = append(runs, list.Runs...)
	}
	slices.SortFunc(runs, func(a, b runSummary) int { return cmp.Compare(b.ID, a.ID) })
	for _, r := range slices.CompactFunc(runs, func(a, b runSummary) bool { return a.ID == b.ID }) {
		if r.Blame != nil && r.Blame.Reason != reasonLongest && time.Since(r.ended) <= findingAge {
			add(finding{Line: r.Line, blame: *r.Blame, RunID: r.ID, TraceID: r.TraceID})
		}
	}
	return found
}
