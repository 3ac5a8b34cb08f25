package main

import (
	"fmt"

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

	rowRequests  panelID = 101
	rowStages    panelID = 102
	rowFailures  panelID = 103
	rowTelemetry panelID = 104
)

const (
	inLines     = inService + `, line=~"$line"`
	stageLegend = "{{job}} {{line}} {{stage}}"
)

func overviewDashboard(s site) *board {
	b := newBoard(overviewUID, "stageline / Overview", "Traffic, errors, each stage against its budget, and which command to fix.").
		WithVariable(anyOf(labelVariable("line", "Line", stageDuration.count().where(inService)))).
		WithVariable(jaegerVariable(s))
	addRequests(b)
	addStages(b)
	addFailures(b)
	addTelemetry(b)
	return b
}

func addRequests(b *board) {
	requests := perSecond("job", httpDuration.count().where(inService))
	// A status has no series until it is first sent, and no errors should read 0.
	withStatus := func(pattern string) string {
		matching := perSecond("job", httpDuration.count().where(inService, `http_response_status_code=~"`+pattern+`"`))
		return fmt.Sprintf("(%s or 0 * %s) / (%[2]s > 0)", matching, requests)
	}
	b.WithRow(row(rowRequests, "Requests"))
	b.WithPanel(panel{
		id: panelRequests, width: 6, unit: units.RequestsPerSecond, title: "Traffic",
		help: "Requests a second, over all chosen replicas.",
	}.graph(series("{{job}}", requests)))
	b.WithPanel(panel{
		id: panelErrors, width: 6, unit: units.PercentUnit, title: "Errors",
		help: "The share of requests answered with 5xx, and of those whose client left first (499), which is no server error.",
	}.graph(series("{{job}} 5xx", withStatus("5..")), series("{{job}} client left", withStatus("499"))).AxisSoftMax(0.05))
	b.WithPanel(panel{
		id: panelLatency, width: 6, unit: units.Seconds, title: "Latency",
		help: "Time to answer; for a streamed response, to its first byte. A dot is a trace: point at it for the link.",
	}.graph(
		series("{{job}} p50", quantile(0.5, "job", httpDuration, inService)),
		series("{{job}} p99", quantile(0.99, "job", httpDuration, inService)).Exemplar(true),
	))
	b.WithPanel(alertList{})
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
		help: "Errors, panics and timeouts in the chosen period. Click a row for its stage or its traces.",
	}.failureRanking(inLines, stageLink(), failedTracesLink()))
	b.WithPanel(panel{
		id: panelFailedRuns, width: 12, unit: units.OpsPerSecond, title: "Runs that did not end well",
		help: "Runs a second by outcome. Canceled means that the client left or the run was aborted, and raises no alert.",
	}.graph(series("{{job}} {{outcome}}", perSecond("job, outcome", lineFailures.where(inLines)))))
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
	p, err := dashboard.NewPanelBuilder().Type("alertlist").Id(uint32(panelAlerts)).Span(6).Height(panelHeight).
		Title("Alerts").Description("The stageline alerts that are pending or firing, for every job.").Build()
	p.Options = options{
		AlertName: "Stageline", ViewMode: "list", GroupMode: "default", MaxItems: 20,
		StateFilter: map[string]bool{"firing": true, "pending": true, "error": true, "noData": false, "normal": false},
	}
	return p, err
}
