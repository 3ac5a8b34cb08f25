package viewer

import (
	"strings"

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

// cleanups stands for a run's clean-ups where a command is named.
var cleanups = commandName{Command: "clean-ups"}

// blame names the command that best explains the run, or nil if none does.
func (r *run) blame() *blame {
	if b := r.firstFailure(false, reasonFailure); b != nil {
		return b
	}
	if c := &r.cleanup; c.outcome.Failed() {
		return &blame{
			Reason: reasonFailure, Stage: lifecycle.StageClear, commandName: cleanups, Outcome: c.outcome.String(),
			Duration: millis(c.duration), Error: firstLine(r.errorOf(c)), request: r.request(),
		}
	}
	if r.serverFault && r.outcome == lifecycle.OutcomeOK {
		// The record does not say which command answered early, so only a handler is named.
		for k := range r.commands {
			if r.planOf(k).Handler && r.commands[k].outcome == lifecycle.OutcomeOK {
				return r.blameOn(k, reasonStatus)
			}
		}
	}
	if r.slow != nil {
		return r.blameOn(r.slow.command, reasonBudget)
	}
	if r.outcome != lifecycle.OutcomeOK || r.serverFault {
		return nil
	}
	if b := r.firstFailure(true, reasonOptional); b != nil {
		return b
	}
	return r.longest()
}

func (r *run) firstFailure(optional bool, why reason) *blame {
	for i := range r.stages {
		s, first := &r.stages[i], -1
		for k := s.from; k < s.to; k++ {
			c := &r.commands[k]
			if c.outcome.Failed() && r.planOf(k).Optional == optional && (first < 0 || c.end < r.commands[first].end) {
				first = k
			}
		}
		if first >= 0 {
			return r.blameOn(first, why)
		}
	}
	return nil
}

func (r *run) longest() *blame {
	var longest *stage
	for i := range r.stages {
		s := &r.stages[i]
		if s.outcome == lifecycle.OutcomeSkipped || s.from == s.to || r.line.stages[i].name == lifecycle.StageClear {
			continue
		}
		if longest == nil || s.blocking > longest.blocking {
			longest = s
		}
	}
	if longest == nil {
		return nil
	}
	return r.blameOn(longest.blocker, reasonLongest)
}

func (r *run) blameOn(command int, why reason) *blame {
	at := r.stageOf(command)
	s, c, plan := &r.stages[at], &r.commands[command], r.planOf(command)
	b := &blame{
		Reason: why, Stage: r.line.stages[at].name, commandName: nameOf(plan), Source: plan.Source,
		Outcome: c.outcome.String(), Duration: millis(c.duration), Budget: millis(s.budget),
		Error: firstLine(r.errorOf(&c.timing)), request: r.request(),
	}
	if command == s.blocker {
		b.Blocking = millis(s.blocking)
	}
	slow := r.slow != nil && r.slow.command == command
	if slow {
		b.Cause = r.slow.cause
	}
	if why == reasonBudget && slow {
		b.Step, b.StepOwn = r.slow.step, millis(r.slow.stepOwn)
	} else if step := r.failedStep(command); step != nil {
		b.Step, b.StepOwn = step.name, millis(step.own)
	}
	return b
}

func (r *run) request() string { return requestName(r.line.name, r.method, r.route, r.textOf(r.path)) }

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}
