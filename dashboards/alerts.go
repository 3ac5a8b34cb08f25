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
	// longWindow marks a query that reads an hour of samples. Grafana has a
	// group for those.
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
// The command, route and cause are found this way because, as labels, they would
// restart the alert each time that another took the lead.
//
// Grafana treats a rule as having no data when any of its queries has none, so
// a lookup must have a result whenever the alert's value has.
type lookup struct {
	refID string
	keys  []string // the alert's labels that pick its result
	expr  func(matchers string) string
}

const (
	byLine    = "job, line"
	byRoute   = "job, line, route"
	byStage   = "job, line, stage"
	byCommand = "job, line, stage, module, command"
	// trusted leaves out the runs that browsers report: anyone can send those.
	trusted = `line!~"browser:.*"`
	// beforeClear leaves out the stage that no caller waits for.
	beforeClear = `stage!="clear"`
)

func alerts() []alert {
	return []alert{
		overBudget(), slowBurn(), routeOverBudget(), serverErrors(), commandFailing(), cleanupFailing(),
		stageStuck(), backlogFull(), spansBeingLost(), serviceGone(),
	}
}

// everyLine is 0 for each line of each service, from its start.
func everyLine(matchers string) string {
	return zeros(byLine, lineFailures.where(trusted, `outcome="error"`, matchers))
}

func stageStuck() alert {
	// age is the oldest run's age on each replica, or 0 while that is within
	// the budget. The part after "or" is for stages with no budget.
	age := func(matchers string) string {
		return fmt.Sprintf("%[1]s * (%[1]s > bool %[2]s) or %[1]s",
			oldestRunning.where(trusted, matchers), stageBudget.where(trusted, matchers))
	}
	replica := lookup{"B", []string{"job", "line", "stage"}, func(matchers string) string {
		return largest(byStage, aggregate("max", byStage+", instance", age(matchers)))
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
	reason := lookup{"B", []string{"job"}, func(matchers string) string {
		return largest("job", growth("job, reason", spansLost.where(matchers), fiveMinutes))
	}}
	lost := growth("job", spansLost.where(), fiveMinutes)
	return alert{
		name: "StagelineSpansLost", uid: "stageline-spans-lost", severity: "warning",
		value: share(lost, lost+" + "+growth("job", spansExported.where(), fiveMinutes), 1),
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
