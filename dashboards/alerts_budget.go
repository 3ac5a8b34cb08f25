package main

import (
	"fmt"
	"time"
)

// slowShare is the share of a stage's or a route's runs that may break the budget.
const slowShare = 0.2

// overBudgetShare counts breaches instead of comparing a quantile with the
// budget gauge, because single pages can have budgets of their own.
func overBudgetShare(w window, floor int, matchers string) string {
	return share(
		growth(byStage, stageOverBudget.where(trusted, matchers), w),
		growth(byStage, stageDuration.count().where(trusted, matchers), w), floor)
}

// slowNow is the value of StagelineStageOverBudget.
func slowNow(matchers string) string { return overBudgetShare(shortWindow, 50, matchers) }

func overBudget() alert {
	return slowStage(shortWindow, "2 minutes", alert{
		name: "StagelineStageOverBudget", uid: "stageline-stage-over-budget", severity: "critical",
		value: slowNow(""), threshold: slowShare, pending: 30 * time.Second,
	})
}

func slowBurn() alert {
	const threshold = 0.05
	return slowStage(tenMinutes, "hour", alert{
		name: "StagelineStageOverBudgetSlowBurn", uid: "stageline-stage-slow-burn", severity: "warning",
		// The second factor ends the alert soon after a mend, not an hour later.
		value:     fmt.Sprintf("%s\n* (%s > bool %g)", overBudgetShare(oneHour, 400, ""), overBudgetShare(tenMinutes, 1, ""), threshold),
		threshold: threshold, pending: 15 * time.Minute, longWindow: true,
	})
}

// slowStage gives a budget alert its way to the command, the route and the cause.
func slowStage(blame window, period string, a alert) alert {
	keys := []string{"job", "line", "stage"}
	zero := func(matchers string) string { return zeros(byStage, stageOverBudget.where(trusted, matchers)) }
	guilty := lookup{"B", keys, func(matchers string) string {
		return largest(byStage, growth(byCommand, commandBlocking.where(trusted, matchers), blame))
	}}
	budget := lookup{"C", keys, func(matchers string) string {
		// A stage on which only single pages have budgets has no gauge.
		return aggregate("max", byStage, stageBudget.where(trusted, matchers)) + " or " + zero(matchers)
	}}
	cause := lookup{"D", keys, func(matchers string) string {
		return largest(byStage, weightedCauses(byStage+", route", blame, "", trusted, matchers)+" or "+zero(matchers))
	}}
	a.panel = panelOverBudget
	a.lookups = []lookup{guilty, budget, cause}
	a.text = func(d dialect) alertText {
		ifCause := func(then, otherwise string) string {
			return `{{ $cause := "" }}` + d.with(cause, "{{ with .Labels.cause }}{{ $cause = . }}{{ end }}") +
				"{{ if $cause }}" + then + "{{ else }}" + otherwise + "{{ end }}"
		}
		return alertText{
			summary: "Stage {{ $labels.stage }} of {{ $labels.job }} is over its budget",
			description: "At least " + d.value("humanizePercentage") + " of its runs on line {{ $labels.line }} broke the budget in the last " + period + "." +
				d.with(guilty, " Command "+commandName(".Labels")+" held it up most.") +
				d.with(cause, "{{ if .Labels.cause }}"+causeSentence+"{{ with .Labels.route }}, on route {{ . }}{{ end }}."+
					"{{ else if .Labels.route }} Route {{ .Labels.route }} lost the most time, to an unknown cause.{{ end }}"),
			dashboardURL: ifCause(stageURL(d, panelStageCauses), stageURL(d, panelBlocking)),
			tracesURL: ifCause(searchURL(d, "")+templateTags(tag{attrCause, "$cause"}),
				searchURL(d, "stage")+d.with(budget, `&minDuration={{ printf "%.3f" .Value }}s`)),
		}
	}
	return a
}

const causeSentence = " The largest known cause is {{ .Labels.cause }} ({{ .Labels.kind }})"

// weightedCauses ranks causes by their time. Unknown time counts a tenth, since a
// busy process cannot sample every slow run, and those that it did sample still
// tell where to look.
func weightedCauses(by string, w window, scope string, matchers ...string) string {
	ofKind := func(kind string) string {
		return growthFromZero(by+", kind, cause", causeSeconds, w, scope, append([]string{kind}, matchers...)...)
	}
	return fmt.Sprintf("%s > 0 or %s / 10 > 0", ofKind(`kind!="unknown", cause!="_OTHER"`), ofKind(`kind="unknown", cause!="_OTHER"`))
}

// causeOfEachRoute has one result for each route that was ever slow, with the
// labels of its largest cause if it has one.
func causeOfEachRoute(w window, scope string, matchers ...string) string {
	return largest(byRoute, weightedCauses(byRoute, w, scope, append([]string{beforeClear}, matchers...)...)+
		" or "+zeros(byRoute, slowRequests.where(append([]string{scope}, matchers...)...)))
}

// routeOverBudget is one alert for all of a line's routes, which names the worst.
// With the route as a label, a slow database would raise one for each.
func routeOverBudget() alert {
	slowRoutes := func(matchers, separator string) string {
		count := func(m metric, w window) string { return growthFromZero(byRoute, m, w, "", trusted, matchers) }
		// The long window lets a route with little traffic gather enough requests.
		return fmt.Sprintf("%s%s> %g * %s%sand %s > 10",
			count(slowRequests, shortWindow), separator, slowShare, count(requests, shortWindow), separator, count(slowRequests, tenMinutes))
	}
	// A stage's share falls sooner after a mend than that of its slowest route.
	// Looking back keeps this alert from firing in between.
	stageIsSlow := fmt.Sprintf("max_over_time((%s)[90s:30s]) > %g", slowNow(beforeClear), slowShare)

	worst := lookup{"B", []string{"job", "line"}, func(matchers string) string {
		route := largest(byLine, growthFromZero(byRoute, slowSeconds, shortWindow, "", trusted, matchers)+" and ("+slowRoutes(matchers, " ")+")")
		return fmt.Sprintf("%s and on (%s) %s or on (%s) %s",
			causeOfEachRoute(shortWindow, "", trusted, matchers), byRoute, route, byLine, everyLine(matchers))
	}}
	return alert{
		name: "StagelineRouteOverBudget", uid: "stageline-route-over-budget", severity: "warning",
		value: fmt.Sprintf("%s\nunless on (%s) %s\nor %s",
			aggregate("count", byLine, slowRoutes("", "\n")), byLine, stageIsSlow, everyLine("")),
		threshold: 0, pending: time.Minute,
		panel: panelSlowRoutes, lookups: []lookup{worst},
		text: func(d dialect) alertText {
			route := tag{attrRoute, `(or .Labels.route "")`}
			return alertText{
				summary: "A route of {{ $labels.job }} is over its budget",
				description: "Over 20% of the requests" + d.with(worst, "{{ with .Labels.route }} to {{ . }}{{ else }} with no route{{ end }}") +
					" on line {{ $labels.line }} broke a budget in the last 2 minutes." +
					d.with(worst, "{{ if .Labels.cause }}"+causeSentence+".{{ end }}") +
					"{{ if gt " + d.number() + " 1.0 }} It is the worst of {{ " + d.number() + " }} slow routes.{{ end }}",
				dashboardURL: overviewURL(d, panelSlowRoutes),
				tracesURL: searchURL(d, "") + d.with(worst, "{{ if .Labels.cause }}"+templateTags(route, tag{attrCause, ".Labels.cause"})+
					"{{ else }}"+templateTags(route, tag{attrKeepReason, `"budget"`})+"{{ end }}"),
			}
		},
	}
}
