package main

import (
	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/heatmap"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/units"
)

const (
	panelHeatmap         panelID = 1
	panelQuantiles       panelID = 2
	panelStageRuns       panelID = 3
	panelStageOldestRun  panelID = 4
	panelBlocking        panelID = 5
	panelBlockingPerRun  panelID = 6
	panelCommandLatency  panelID = 7
	panelStepLatency     panelID = 8
	panelFailures        panelID = 9
	panelFailureOutcomes panelID = 10
	panelStageCauses     panelID = 11

	rowStage         panelID = 101
	rowCommands      panelID = 102
	rowStageFailures panelID = 103
	rowStageCauses   panelID = 104
)

const (
	inLine        = inService + `, line="$line"`
	chosenStage   = `line="$line", stage="$stage"`
	inStage       = inService + ", " + chosenStage
	commandLegend = "{{module}} {{command}}"
)

func stageDashboard(s site) *board {
	b := newBoard(stageUID, "stageline / Stage", "One stage: its causes, durations, commands, steps and failures, with links to traces.").
		WithVariable(labelVariable("line", "Line", stageDuration.count().where(inService)).
			Current(option("customer", "customer"))).
		WithVariable(labelVariable("stage", "Stage", stageDuration.count().where(inLine)).
			Current(option("generate_page", "generate_page"))).
		WithVariable(jaegerVariable(s)).
		Link(link{Title: "Overview", Url: new("/d/" + overviewUID), Icon: "dashboard", IncludeVars: true, KeepTime: true})
	b.WithRow(row(rowStageCauses, "Why it is slow"))
	b.WithPanel(panel{
		id: panelStageCauses, width: 24, unit: units.Seconds, title: "Causes",
		help: "What the runs that broke this stage's budget spent their time on, in the chosen period. Empty if none did. Click a row for its traces.",
	}.causeRanking(chosenStage))
	addStageDurations(b)
	addCommands(b)
	addStageFailures(b)
	return b
}

func addStageDurations(b *board) {
	buckets := series("{{le}}", perSecond("le", stageDuration.buckets().where(inStage))).
		Format(prometheus.PromQueryFormatHeatmap).Exemplar(true)
	b.WithRow(row(rowStage, "The stage"))
	b.WithPanel(heatmap.NewPanelBuilder().
		Id(uint32(panelHeatmap)).Span(12).Height(panelHeight).Unit(units.OpsPerSecond).Title("Durations").
		Description("Runs a second in each duration bucket. A dot is a trace: point at it for the link.").
		Datasource(datasource()).Targets(targets(buckets)).MaxDataPoints(120).Calculate(false).
		YAxis(heatmap.NewYAxisConfigBuilder().Unit(units.Seconds).AxisPlacement(common.AxisPlacementLeft)).
		Tooltip(heatmap.NewHeatmapTooltipBuilder().Mode(common.TooltipDisplayModeSingle)))
	b.WithPanel(panel{
		id: panelQuantiles, width: 12, unit: units.Seconds, title: "Against its budget",
		help: "Percentiles estimated from buckets, and the budget, dashed, if the stage has one. Single pages can have other budgets.",
	}.graph(
		series("p99", quantile(0.99, "", stageDuration, inStage)).Exemplar(true),
		series("p95", quantile(0.95, "", stageDuration, inStage)),
		series("p50", quantile(0.5, "", stageDuration, inStage)),
		series("budget", aggregate("max", "", stageBudget.where(inStage))),
	).OverrideByQuery("D", dashed()))
	b.WithPanel(panel{
		id: panelStageRuns, width: 12, unit: units.OpsPerSecond, title: "Runs",
		help: "Runs a second, and how many of them broke the budget that applied to them.",
	}.graph(
		series("all", perSecond("", stageDuration.count().where(inStage))),
		series("over budget", perSecond("", stageOverBudget.where(inStage))),
	))
	b.WithPanel(panel{
		id: panelStageOldestRun, width: 12, unit: units.Seconds, title: "Oldest run, by replica",
		help: "The age of the oldest run still in this stage, on the ten replicas where it is greatest. A rising line is a stuck run.",
	}.graph(series("{{job}} {{instance}}", "topk(10, "+aggregate("max", "job, instance", oldestRunning.where(inStage))+")")).AxisSoftMax(1))
}

func addCommands(b *board) {
	runs := perSecond("", stageDuration.count().where(inStage))
	b.WithRow(row(rowCommands, "Its commands"))
	b.WithPanel(panel{
		id: panelBlocking, width: 12, unit: units.Seconds, title: "Which command to fix",
		help: "Blocking time in the chosen period: what the stage would have saved had this command been instant. Click a row for its traces.",
	}.blockingRanking(inStage, blockedTracesLink()))
	b.WithPanel(panel{
		id: panelBlockingPerRun, width: 12, unit: units.Seconds, title: "Blocking time per run",
		help: "What an average run would save if this command were instant. Two commands that are equally slow hide each other here, but not in the next panel.",
	}.graph(series(commandLegend, perSecond("module, command", commandBlocking.where(inStage))+" / on () group_left () ("+runs+" > 0)")))
	b.WithPanel(panel{
		id: panelCommandLatency, width: 12, unit: units.Seconds, title: "Commands (p95)",
		help: "The 95th percentile of each command. A dot is a trace: point at it for the link.",
	}.graph(series(commandLegend, quantile(0.95, "module, command", commandDuration, inStage)).Exemplar(true)))
	b.WithPanel(panel{
		id: panelStepLatency, width: 12, unit: units.Seconds, title: "Steps (p95)",
		help: "The 95th percentile of each lifecycle.Step inside a command. Empty if this stage's commands have no steps.",
	}.graph(series(commandLegend+": {{step}}", quantile(0.95, "module, command, step", stepDuration, inStage)).Exemplar(true)))
}

func addStageFailures(b *board) {
	b.WithRow(row(rowStageFailures, "Its failures"))
	b.WithPanel(panel{
		id: panelFailures, width: 12, unit: units.Short, title: "Failing commands",
		help: "Errors, panics and timeouts in the chosen period. Empty if there were none. Click a row for its traces.",
	}.failureRanking(inStage, failedTracesLink()))
	b.WithPanel(panel{
		id: panelFailureOutcomes, width: 12, unit: units.OpsPerSecond, title: "Failures by outcome",
		help: "Commands a second that did not end well. Canceled means that the client left, the run was aborted or a sibling failed, and raises no alert.",
	}.graph(series("{{outcome}}", perSecond("outcome", commandFailures.where(inStage)))))
}
