package main

import (
	"fmt"
	"time"
)

// failingShare is the share of a command's runs, or of a line's requests, that may fail.
const failingShare = 0.05

// commandFailureShare leaves out a wrapped handler whose failures count as the
// server's fault: StagelineServerErrors reports those, and can name their route.
func commandFailureShare(w window) string {
	handler := commandFailures.where(trusted, `stage="generate_page", module="", command=~"(wrapped_)*handler"`)
	// A floor of 1: a command that seldom runs is reported at its first failure.
	return share(
		growth(byCommand, commandFailures.where(trusted, faults), w),
		growth(byCommand, commandDuration.count().where(trusted), w), 1) +
		fmt.Sprintf("\nunless (%s and on (%s) %s)", aggregate("group", byCommand, handler), byLine, requestFaults.where(`command=""`))
}

func commandFailing() alert {
	outcome := lookup{"B", []string{"job", "line", "stage", "module", "command"}, func(matchers string) string {
		return largest(byCommand, growth(byCommand+", outcome", commandFailures.where(trusted, faults, matchers), fiveMinutes))
	}}
	return alert{
		name: "StagelineCommandFailing", uid: "stageline-command-failing", severity: "critical",
		value: commandFailureShare(fiveMinutes), threshold: failingShare, pending: time.Minute,
		panel: panelFailingCommands, lookups: []lookup{outcome},
		text: func(d dialect) alertText {
			return alertText{
				summary: "Command " + commandName("$labels") + " of {{ $labels.job }} is failing",
				description: d.value("humanizePercentage") + " of its runs in stage {{ $labels.stage }} of line {{ $labels.line }} failed in the last 5 minutes." +
					d.with(outcome, " The commonest outcome is {{ .Labels.outcome }}."),
				dashboardURL: stageURL(d, panelFailures),
				// Not error=true, which some releases of Jaeger read as false.
				tracesURL: searchURL(d, "command") + d.with(outcome, templateTags(tag{attrOutcome, ".Labels.outcome"})),
			}
		},
	}
}

func serverErrors() alert {
	const byFault = byLine + ", module, command"
	// One outage raises one alert, so faults that another alert explains are left out.
	unexplained := aggregate("sum", byLine, fmt.Sprintf("%s\nunless on (%s) (%s) > %g\nunless on (%s) %s > 0",
		growthFromZero(byFault, requestFaults, shortWindow, "", trusted),
		byFault, commandFailureShare(shortWindow), failingShare, byLine, rejections("")))

	worst := lookup{"B", []string{"job", "line"}, func(matchers string) string {
		count := func(by string) string { return growthFromZero(by, requestFaults, shortWindow, "", trusted, matchers) }
		return largest(byLine, count(byRoute+", error_type")+" and on ("+byRoute+") "+largest(byLine, count(byRoute))) +
			" or on (" + byLine + ") " + everyLine(matchers)
	}}
	return alert{
		name: "StagelineServerErrors", uid: "stageline-server-errors", severity: "critical",
		// The two counts are estimates, so their quotient can pass 1.
		value: fmt.Sprintf("clamp_max(%s, 1)\nor %s",
			share("("+unexplained+" >= 3)", growthFromZero(byLine, requests, shortWindow, "", trusted), 1), everyLine("")),
		threshold: failingShare, pending: 30 * time.Second,
		panel: panelFailingRoutes, lookups: []lookup{worst},
		text: func(d dialect) alertText {
			return alertText{
				summary: "Requests to {{ $labels.job }} are failing",
				description: d.value("humanizePercentage") + " of its requests on line {{ $labels.line }} failed through its own fault in the last 2 minutes." +
					d.with(worst, "{{ if .Labels.route }} Route {{ .Labels.route }} fails most, with {{ .Labels.error_type }}."+
						"{{ else if .Labels.error_type }} Requests with no route fail most, with {{ .Labels.error_type }}.{{ end }}"),
				dashboardURL: overviewURL(d, panelFailingRoutes),
				tracesURL: searchURL(d, "") + d.with(worst, "{{ if .Labels.error_type }}"+
					templateTags(tag{attrRoute, `(or .Labels.route "")`}, tag{attrErrorType, ".Labels.error_type"})+"{{ end }}"),
			}
		},
	}
}

func cleanupFailing() alert {
	return alert{
		name: "StagelineCleanupFailing", uid: "stageline-cleanup-failing", severity: "warning",
		value: growth(byLine, cleanupFailures.where(trusted), fiveMinutes), threshold: 0, pending: time.Minute,
		panel: panelCleanups,
		text: func(d dialect) alertText {
			return alertText{
				summary:      "Clean-ups of {{ $labels.job }} are failing",
				description:  "A clean-up failed in about " + d.value(`printf "%.0f"`) + " of the runs on line {{ $labels.line }} in the last 5 minutes. Their callers were not told.",
				dashboardURL: overviewURL(d, panelCleanups),
				tracesURL:    jaegerSearch(d.jaegerURL(), escapedLabel("job"), "cleanup") + templateTags(tag{attrKeepReason, `"failure"`}),
			}
		},
	}
}

func rejections(matchers string) string {
	return growth(byLine, backlogRejected.where(trusted, matchers), shortWindow)
}

func backlogFull() alert {
	rejected := lookup{"B", []string{"job", "line"}, rejections}
	return alert{
		name: "StagelineBacklogFull", uid: "stageline-backlog-full", severity: "critical",
		value:     aggregate("sum", byLine, backlogWaiting.where(trusted)) + "\n+ " + rejections(""),
		threshold: 0, pending: 30 * time.Second,
		panel: panelBacklog, lookups: []lookup{rejected},
		text: func(d dialect) alertText {
			return alertText{
				summary: "The clear backlog of {{ $labels.job }} is full",
				description: "Requests on line {{ $labels.line }} are held up by the clear work of earlier ones." +
					d.with(rejected, `{{ if gt .Value 0.0 }} About {{ printf "%.0f" .Value }} were turned away in the last 2 minutes.{{ end }}`),
				dashboardURL: overviewURL(d, panelBacklog),
			}
		},
	}
}
