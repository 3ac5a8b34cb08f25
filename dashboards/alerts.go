package main

import (
	"fmt"
	"time"
)

// alert is the one definition behind a Grafana rule and a Prometheus rule.
type alert struct {
	name     string
	uid      string // Grafana keeps a rule's state and silences under it, so it never changes
	severity string

	// value has a sample for healthy services too, and the alert holds where it
	// is above threshold. Grafana can then tell "fine" from "no data".
	value     string
	threshold float64
	pending   time.Duration
	// longWindow marks a query that reads an hour of samples, which Grafana
	// should not repeat every ten seconds.
	longWindow bool
	// reportsBlindness marks the rule that also fires when Grafana cannot query.
	reportsBlindness bool

	// panel is on the overview: Grafana's own link to a panel sets no variables,
	// so on the stage dashboard it would show some other stage.
	panel   panelID
	lookups []lookup
	text    func(dialect) alertText
}

// alertText holds an alert's annotations, as templates.
type alertText struct {
	summary, description, dashboardURL, tracesURL string
}

// lookup is a second query, whose one result for each alert goes into its text.
// The guilty command is found this way because, as a label, it would restart
// the alert each time that another command took the lead.
//
// Grafana treats a rule as having no data when any of its queries has none, so
// a lookup must have a result whenever the alert's value has.
type lookup struct {
	refID string
	keys  []string // the alert's labels that pick its result
	expr  func(matchers string) string
}

const (
	byStage   = "job, line, stage"
	byCommand = "job, line, stage, module, command"
	// trusted leaves out the runs that browsers report: anyone can send those.
	trusted = `line!~"browser:.*"`
)

func alerts() []alert {
	return []alert{overBudget(), slowBurn(), commandFailing(), stageStuck(), spansBeingLost(), serviceGone()}
}

// overBudgetShare counts breaches instead of comparing a quantile with the
// budget gauge, because single pages can have budgets of their own.
func overBudgetShare(window string, floor int) string {
	return share(
		growth(byStage, stageOverBudget.where(trusted), window),
		growth(byStage, stageDuration.count().where(trusted), window), floor)
}

func overBudget() alert {
	// Two minutes is the shortest window that holds two samples at the default
	// interval of both Prometheus and OTLP export.
	const window = "2m"
	return slowStage(window, "2 minutes", alert{
		name: "StagelineStageOverBudget", uid: "stageline-stage-over-budget", severity: "critical",
		value: overBudgetShare(window, 50), threshold: 0.2, pending: 30 * time.Second,
	})
}

func slowBurn() alert {
	const (
		threshold = 0.05
		recent    = "10m"
	)
	return slowStage(recent, "hour", alert{
		name: "StagelineStageOverBudgetSlowBurn", uid: "stageline-stage-slow-burn", severity: "warning",
		// The second factor ends the alert soon after a mend, not an hour later.
		value:     fmt.Sprintf("%s\n* (%s > bool %g)", overBudgetShare("1h", 400), overBudgetShare(recent, 1), threshold),
		threshold: threshold, pending: 15 * time.Minute, longWindow: true,
	})
}

// slowStage gives a budget alert its way to the guilty command.
func slowStage(blameWindow, period string, a alert) alert {
	keys := []string{"job", "line", "stage"}
	guilty := lookup{"B", keys, func(matchers string) string {
		return aggregate("topk", byStage, "1, "+growth(byCommand, commandBlocking.where(trusted, matchers), blameWindow))
	}}
	budget := lookup{"C", keys, func(matchers string) string {
		// A stage on which only single pages have budgets has no gauge.
		return aggregate("max", byStage, stageBudget.where(trusted, matchers)) +
			" or 0 * " + aggregate("group", byStage, stageOverBudget.where(trusted, matchers))
	}}
	a.panel = panelOverBudget
	a.lookups = []lookup{guilty, budget}
	a.text = func(d dialect) alertText {
		return alertText{
			summary: "Stage {{ $labels.stage }} of {{ $labels.job }} is over its budget",
			description: "At least " + d.value("humanizePercentage") + " of its runs on line {{ $labels.line }} broke the budget in the last " + period + "." +
				d.with(guilty, " Command "+commandName(".Labels")+" held it up most."),
			dashboardURL: stageURL(d, panelBlocking),
			tracesURL:    searchURL(d, "stage") + d.with(budget, `&minDuration={{ printf "%.3f" .Value }}s`),
		}
	}
	return a
}

func commandFailing() alert {
	const window = "5m"
	outcome := lookup{"B", []string{"job", "line", "stage", "module", "command"}, func(matchers string) string {
		return aggregate("topk", byCommand, "1, "+growth(byCommand+", outcome", commandFailures.where(trusted, faults, matchers), window))
	}}
	return alert{
		name: "StagelineCommandFailing", uid: "stageline-command-failing", severity: "critical",
		// A floor of 1: a command that seldom runs is reported at its first failure.
		value: share(
			growth(byCommand, commandFailures.where(trusted, faults), window),
			growth(byCommand, commandDuration.count().where(trusted), window), 1),
		threshold: 0.05, pending: time.Minute,
		panel: panelFailingCommands, lookups: []lookup{outcome},
		text: func(d dialect) alertText {
			return alertText{
				summary: "Command " + commandName("$labels") + " of {{ $labels.job }} is failing",
				description: d.value("humanizePercentage") + " of its runs in stage {{ $labels.stage }} of line {{ $labels.line }} failed in the last 5 minutes." +
					d.with(outcome, " The commonest outcome is {{ .Labels.outcome }}."),
				dashboardURL: stageURL(d, panelFailures),
				// Not error=true, which some releases of Jaeger read as false.
				tracesURL: searchURL(d, "command") + d.with(outcome, "&tags="+jaegerTag("lifecycle.outcome", "{{ .Labels.outcome }}")),
			}
		},
	}
}

func stageStuck() alert {
	// age is the oldest run's age on each replica, or 0 while that is within
	// the budget. The part after "or" is for stages with no budget.
	age := func(matchers string) string {
		return fmt.Sprintf("%[1]s * (%[1]s > bool %[2]s) or %[1]s",
			oldestRunning.where(trusted, matchers), stageBudget.where(trusted, matchers))
	}
	replica := lookup{"B", []string{"job", "line", "stage"}, func(matchers string) string {
		return aggregate("topk", byStage, "1, "+aggregate("max", byStage+", instance", age(matchers)))
	}}
	return alert{
		name: "StagelineStageStuck", uid: "stageline-stage-stuck", severity: "critical",
		value: aggregate("max", byStage, age("")), threshold: 30, pending: 30 * time.Second,
		panel: panelOldestRun, lookups: []lookup{replica},
		text: func(d dialect) alertText {
			return alertText{
				summary: "Stage {{ $labels.stage }} of {{ $labels.job }} is stuck",
				description: "A run of line {{ $labels.line }} has been in it for " + d.value("humanizeDuration") +
					d.with(replica, "{{ with .Labels.instance }} on {{ . }}{{ end }}") + ".",
				dashboardURL: stageURL(d, panelStageOldestRun),
			}
		},
	}
}

func spansBeingLost() alert {
	const window = "5m"
	reason := lookup{"B", []string{"job"}, func(matchers string) string {
		return aggregate("topk", "job", "1, "+growth("job, reason", spansLost.where(matchers), window))
	}}
	lost := growth("job", spansLost.where(), window)
	return alert{
		name: "StagelineSpansLost", uid: "stageline-spans-lost", severity: "warning",
		value: share(lost, lost+" + "+growth("job", spansExported.where(), window), 1),
		// Pending for a whole window, so that one lost batch is out of it in time.
		threshold: 0.01, pending: 5 * time.Minute,
		panel: panelSpans, lookups: []lookup{reason},
		text: func(d dialect) alertText {
			return alertText{
				summary: "{{ $labels.job }} is losing spans",
				description: d.value("humanizePercentage") + " of its spans were lost in the last 5 minutes." +
					d.with(reason, " The commonest reason is {{ .Labels.reason }}."),
				dashboardURL: overviewURL(d, panelSpans),
			}
		},
	}
}

func serviceGone() alert {
	// Not "up": that covers jobs without stageline, vanishes with a target that
	// discovery dropped, and does not exist for services that push. This counter
	// exists from start-up in every service that uses stageline.
	sign := lineFailures.where(trusted, `outcome="error"`)
	return alert{
		name: "StagelineServiceGone", uid: "stageline-service-gone", severity: "critical",
		value:     fmt.Sprintf("0 * group by (job) (%[1]s)\nor group by (job) (present_over_time(%[1]s[1h]))", sign),
		threshold: 0, pending: time.Minute, longWindow: true, reportsBlindness: true,
		panel: panelReplicas,
		text: func(d dialect) alertText {
			return alertText{
				summary:      "{{ $labels.job }} is gone",
				description:  "No replica reports stageline's series, though one did within the last hour. Until one does, the other alerts cannot see this service.",
				dashboardURL: overviewURL(d, panelReplicas),
			}
		},
	}
}
