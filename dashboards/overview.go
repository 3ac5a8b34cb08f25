package main

import (
	"fmt"

	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/units"
)

const (
	panelAlerts          panelID = 1
	panelRequests        panelID = 2
	panelErrors          panelID = 3
	panelLatency         panelID = 4
	panelStageLatency    panelID = 5
	panelOverBudget      panelID = 6
	panelCommandsToFix   panelID = 7
	panelOldestRun       panelID = 8
	panelFailingCommands panelID = 9
	panelFailedRuns      panelID = 10
	panelReplicas        panelID = 11
	panelSpans           panelID = 12
	panelKeptTraces      panelID = 13
	panelSlowRoutes      panelID = 14
	panelCauses          panelID = 15
	panelFailingRoutes   panelID = 16
	panelCalls           panelID = 17
	panelCallLatency     panelID = 18
	panelCleanups        panelID = 19
	panelBacklog         panelID = 20
	panelTimeOverBudget  panelID = 21

	rowRequests  panelID = 101
	rowStages    panelID = 102
	rowFailures  panelID = 103
	rowTelemetry panelID = 104
	rowSlow      panelID = 105
	rowCalls     panelID = 106
)

const (
	chosenLines = `line=~"$line"`
	inLines     = inService + ", " + chosenLines
	stageLegend = "{{job}} {{line}} {{stage}}"
)

func overviewDashboard(s site) *board {
	b := newBoard(overviewUID, "stageline / Overview", "What is slow and why; then traffic, errors, stages and failures.").
		WithVariable(anyOf(labelVariable("line", "Line", stageDuration.count().where(inService)))).
		WithVariable(jaegerVariable(s))
	addSlowRoutes(b)
	addRequests(b)
	addCalls(b)
	addStages(b)
	addFailures(b)
	addTelemetry(b)
	return b
}

func addSlowRoutes(b *board) {
	overrun := func(by string, w window) string { return growthFromZero(by, slowSeconds, w, inService, chosenLines) }
	b.WithRow(row(rowSlow, "What is slow, and why"))
	b.WithPanel(panel{
		id: panelSlowRoutes, width: 16, unit: units.Seconds, title: "Slow routes",
		help: "Routes by how long their requests ran past their budgets in the chosen period, each with its largest cause. Empty if none did. Click a row for its traces.",
	}.ranking("time over budget", fmt.Sprintf("%s + on (%s) group_left (kind, cause) 0 * %s",
		overrun(byRoute, chosenPeriod), byRoute, causeOfEachRoute(chosenPeriod, inService, chosenLines)), causeTracesLink(), routeTracesLink()))
	b.WithPanel(alertList{})
	b.WithPanel(panel{
		id: panelCauses, width: 16, unit: units.Seconds, title: "Causes",
		help: "What the runs that broke a budget spent their time on, in the chosen period. Empty if none did. Click a row for its traces.",
	}.causeRanking(chosenLines))
	b.WithPanel(panel{
		id: panelTimeOverBudget, width: 8, unit: units.Seconds, title: "When it was slow",
		help: "Time over budget for each second, on the five routes with most. Empty while every request keeps its budgets.",
	}.graph(series("{{job}} {{route}}", fmt.Sprintf("topk(5, %s / (%s) > 0)", overrun("job, route", rateWindow), rateWindow.seconds))).
		ShowPoints(common.VisibilityModeAuto))
}

func addRequests(b *board) {
	count := func(m metric, matchers string) string {
		return growthFromZero("job", m, rateWindow, inService, matchers)
	}
	// An error has no series until it first occurs, and no errors should read 0.
	shareOfRequests := func(part string) string {
		return fmt.Sprintf("(%s or 0 * %s) / (%[2]s > 0)", part, count(requests, ""))
	}
	b.WithRow(row(rowRequests, "Requests"))
	b.WithPanel(panel{
		id: panelRequests, width: 12, unit: units.RequestsPerSecond, title: "Traffic",
		help: "Requests a second over any protocol, on all chosen replicas.",
	}.graph(series("{{job}}", perSecond("job", requests.where(inService)))))
	b.WithPanel(panel{
		id: panelLatency, width: 12, unit: units.Seconds, title: "Latency",
		help: "Time to answer an HTTP request; for a stream, to its first byte. A dot is a trace: point at it for the link.",
	}.graph(
		series("{{job}} p99", quantile(0.99, "job", httpDuration, inService)).Exemplar(true),
		series("{{job}} p50", quantile(0.5, "job", httpDuration, inService)),
	))
	b.WithPanel(panel{
		id: panelErrors, width: 12, unit: units.PercentUnit, title: "Errors",
		help: "The share of requests that failed through the server's fault, and of those whose HTTP client left first (499), which is no server error.",
	}.graph(
		series("{{job}} server's fault", shareOfRequests(count(requestFaults, ""))),
		series("{{job}} client left", shareOfRequests(count(httpDuration.count(), `http_response_status_code="499"`))),
	).AxisSoftMax(0.05))
	b.WithPanel(panel{
		id: panelFailingRoutes, width: 12, unit: units.Short, title: "Failing routes",
		help: "Requests that failed through the server's fault in the chosen period. Empty if there were none. Click a row for its traces.",
	}.ranking("failures", growthFromZero(byRoute+", error_type", requestFaults, chosenPeriod, inService, chosenLines), faultTracesLink()).Decimals(0))
}

func addCalls(b *board) {
	b.WithRow(row(rowCalls, "gRPC methods"))
	b.WithPanel(panel{
		id: panelCalls, width: 12, unit: units.RequestsPerSecond, title: "Calls by method and code",
		help: "gRPC calls a second. Empty for a service that takes none.",
	}.graph(series("{{job}} {{rpc_method}} {{rpc_status_code}}", perSecond("job, rpc_method, rpc_status_code", rpcDuration.count().where(inService)))))
	b.WithPanel(panel{
		id: panelCallLatency, width: 12, unit: units.Seconds, title: "Methods (p95)",
		help: "The 95th percentile of each gRPC method; for a stream, to its first message. Empty for a service that takes no calls. A dot is a trace: point at it for the link.",
	}.graph(series("{{job}} {{rpc_method}}", quantile(0.95, "job, rpc_method", rpcDuration, inService)).Exemplar(true)))
}

func addStages(b *board) {
	runs := perSecond(byStage, stageDuration.count().where(inLines))
	b.WithRow(row(rowStages, "Stages"))
	b.WithPanel(panel{
		id: panelStageLatency, width: 12, unit: units.Seconds, title: "Each stage against its budget (p95)",
		help: "The 95th percentile of each stage, and its budget, dashed. It is estimated from buckets, and single pages can have other budgets: the next panel has the exact count.",
	}.graph(
		series(stageLegend, quantile(0.95, byStage, stageDuration, inLines)).Exemplar(true),
		series(stageLegend+" budget", aggregate("max", byStage, stageBudget.where(inLines))+" and "+runs+" > 0"),
	).OverrideByQuery("B", dashed()))
	b.WithPanel(panel{
		id: panelOverBudget, width: 12, unit: units.PercentUnit, title: "Runs over budget",
		help: "The share of each stage's runs that broke the budget that applied to them. The slow-stage alerts watch this.",
	}.graph(series(stageLegend, perSecond(byStage, stageOverBudget.where(inLines))+" / ("+runs+" > 0)")).AxisSoftMax(0.2))
	b.WithPanel(panel{
		id: panelCommandsToFix, width: 12, unit: units.Seconds, title: "Which command to fix",
		help: "Blocking time in the chosen period: what the stage would have saved had this command been instant. Click a row for its stage or its traces.",
	}.blockingRanking(inLines, stageLink(), blockedTracesLink()))
	b.WithPanel(panel{
		id: panelOldestRun, width: 12, unit: units.Seconds, title: "What is stuck",
		help: "The age of the oldest run still in each stage. A run that never ends shows only here, as a rising line. Streams and pages that are slow on purpose are left out.",
	}.graph(series(stageLegend, aggregate("max", byStage, oldestRunning.where(inLines)))).AxisSoftMax(1))
}

func addFailures(b *board) {
	b.WithRow(row(rowFailures, "Failures"))
	b.WithPanel(panel{
		id: panelFailingCommands, width: 12, unit: units.Short, title: "Failing commands",
		help: "Errors, panics and timeouts in the chosen period. Empty if there were none. Click a row for its stage or its traces.",
	}.failureRanking(inLines, stageLink(), failedTracesLink()))
	b.WithPanel(panel{
		id: panelFailedRuns, width: 12, unit: units.OpsPerSecond, title: "Runs that did not end well",
		help: "Runs a second by outcome. Canceled means that the client left or the run was aborted, and raises no alert.",
	}.graph(series("{{job}} {{outcome}}", perSecond("job, outcome", lineFailures.where(inLines)))))
	b.WithPanel(panel{
		id: panelCleanups, width: 12, unit: units.OpsPerSecond, title: "Failed clean-ups",
		help: "Runs a second in which a function given to lifecycle.Cleanup failed. Empty if there were none.",
	}.graph(series("{{job}} {{line}}", perSecond(byLine, cleanupFailures.where(inLines))+" > 0")).ShowPoints(common.VisibilityModeAuto))
	b.WithPanel(panel{
		id: panelBacklog, width: 12, unit: units.Short, title: "The clear backlog",
		help: "Runs whose clear work has not ended, on the replica with most; requests that wait for room; and those turned away, a second. Empty while there are none.",
	}.graph(
		series("{{job}} in clear", aggregate("max", "job", aggregate("sum", "job, instance", backlogRuns.where(inLines)))+" > 0"),
		series("{{job}} waiting", aggregate("sum", "job", backlogWaiting.where(inLines))+" > 0"),
		series("{{job}} turned away", perSecond("job", backlogRejected.where(inLines))+" > 0"),
	).ShowPoints(common.VisibilityModeAuto))
}

func addTelemetry(b *board) {
	b.WithRow(row(rowTelemetry, "Telemetry"))
	b.WithPanel(panel{
		id: panelReplicas, width: 8, unit: units.Short, title: "Replicas reporting",
		help: "Replicas whose series are arriving, scraped or pushed.",
	}.graph(series("{{job}}", aggregate("count", "job", perSecond("job, instance", lineFailures.where(inService))))).Decimals(0))
	b.WithPanel(panel{
		id: panelSpans, width: 8, unit: units.CountsPerSecond, title: "Spans exported and lost",
		help: "Spans a second that the collector took, and those lost, by reason.",
	}.graph(
		series("{{job}} exported", perSecond("job", spansExported.where(inService))),
		series("{{job}} lost: {{reason}}", perSecond("job, reason", spansLost.where(inService))),
	))
	b.WithPanel(panel{
		id: panelKeptTraces, width: 8, unit: units.CountsPerSecond, title: "Unsampled traces kept",
		help: "Slow or failed runs exported although the sampler had dropped them, and those that the rate limit refused.",
	}.graph(
		series("{{job}} kept: {{reason}}", perSecond("job, reason", tracesKept.where(inLines))),
		series("{{job}} refused", perSecond("job", tracesRefused.where(inLines))),
	))
}

// alertList builds Grafana's alert list panel, for which the SDK has no package.
type alertList struct{}

// Build implements cog.Builder.
func (alertList) Build() (dashboard.Panel, error) {
	type options struct {
		AlertName   string          `json:"alertName"`
		ViewMode    string          `json:"viewMode"`
		GroupMode   string          `json:"groupMode"`
		MaxItems    int             `json:"maxItems"`
		StateFilter map[string]bool `json:"stateFilter"`
	}
	p, err := dashboard.NewPanelBuilder().Type("alertlist").Id(uint32(panelAlerts)).Span(8).Height(panelHeight).
		Title("Alerts").Description("The stageline alerts that are pending or firing, for every job.").Build()
	p.Options = options{
		AlertName: "Stageline", ViewMode: "list", GroupMode: "default", MaxItems: 20,
		StateFilter: map[string]bool{"firing": true, "pending": true, "error": true, "noData": false, "normal": false},
	}
	return p, err
}
