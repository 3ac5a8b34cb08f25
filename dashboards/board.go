package main

import (
	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
)

const (
	overviewUID = "stageline-overview"
	stageUID    = "stageline-stage"

	// inService narrows a selector to the chosen jobs and replicas.
	inService = `job=~"$job", instance=~"$instance"`
)

// board builds the classic dashboard JSON. The SDK prefers its newer schema,
// which older releases of Grafana cannot load.
type board = dashboard.DashboardBuilder //nolint:staticcheck // see above

// newBoard returns a dashboard with the settings and variables that both share.
func newBoard(uid, title, description string) *board {
	b := dashboard.NewDashboardBuilder(title) //nolint:staticcheck // see board
	return b.Uid(uid).Description(description).Tags([]string{"stageline"}).
		Readonly().Refresh("10s").Time("now-15m", "now").Timezone("browser").
		Tooltip(dashboard.DashboardCursorSyncCrosshair).
		WithVariable(dashboard.NewDatasourceVariableBuilder("datasource").Label("Data source").Type("prometheus")).
		WithVariable(anyOf(labelVariable("job", "Job", lineFailures.where()))).
		WithVariable(anyOf(labelVariable("instance", "Instance", lineFailures.where(`job=~"$job"`))))
}

func datasource() common.DataSourceRef {
	return common.DataSourceRef{Type: new("prometheus"), Uid: new("${datasource}")}
}

// labelVariable offers the values that the label of the same name has.
func labelVariable(name, label, selector string) *dashboard.QueryVariableBuilder {
	query := "label_values(" + selector + ", " + name + ")"
	return dashboard.NewQueryVariableBuilder(name).Label(label).
		Datasource(datasource()).Query(dashboard.StringOrMap{String: &query}).Definition(query).
		Refresh(dashboard.VariableRefreshOnTimeRangeChanged).Sort(dashboard.VariableSortAlphabeticalAsc)
}

// anyOf lets a variable hold several values, and starts it at all of them.
func anyOf(v *dashboard.QueryVariableBuilder) *dashboard.QueryVariableBuilder {
	return v.Multi(true).IncludeAll(true).AllValue(".+").Current(option("All", "$__all"))
}

func option(text, value string) dashboard.VariableOption {
	return dashboard.VariableOption{
		Text:  dashboard.StringOrArrayOfString{String: &text},
		Value: dashboard.StringOrArrayOfString{String: &value},
	}
}

func jaegerVariable(s site) *dashboard.TextBoxVariableBuilder {
	return dashboard.NewTextBoxVariableBuilder("jaeger").Label("Jaeger").
		Description("Jaeger's address in your browser, for the links in tables.").
		DefaultValue(dashboard.StringOrMap{String: &s.jaegerURL}).Current(option(s.jaegerURL, s.jaegerURL))
}

// link stands in for the SDK's builder, which puts every link away in a menu.
type link dashboard.DashboardLink

// Build implements cog.Builder.
func (l link) Build() (dashboard.DashboardLink, error) {
	l.Type, l.Tags = dashboard.DashboardLinkTypeLink, []string{}
	return dashboard.DashboardLink(l), nil
}

// cell is a column's value in the table row that was clicked.
func cell(column string) string {
	return "${__data.fields." + column + ":percentencode}"
}

// stageLink opens the stage of a table's row.
func stageLink() link {
	url := "/d/" + stageUID + "?${datasource:queryparam}&${instance:queryparam}&${jaeger:queryparam}&${__url_time_range}" +
		"&var-job=" + cell("job") + "&var-line=" + cell("line") + "&var-stage=" + cell("stage")
	return link{Title: "Open this stage", Url: &url}
}

// blockedTracesLink finds the runs in which a row's command was the last to end.
func blockedTracesLink() link {
	return tracesLink("Traces that this command held up", cell("stage"), tag{attrBlockingCommand, "command"})
}

// failedTracesLink finds the runs in which a row's command had the row's outcome.
func failedTracesLink() link {
	return tracesLink("Traces with this failure", cell("command"), tag{attrOutcome, "outcome"})
}

func causeTracesLink() link {
	return tracesLink("Traces with this cause", "", tag{attrCause, "cause"})
}

// routeTracesLink also serves a row whose cause is unknown, and so has no name.
func routeTracesLink() link {
	return tracesLink("Slow traces of this route", "", tag{attrRoute, "route"}, tag{attrCauseKind, "kind"})
}

func faultTracesLink() link {
	return tracesLink("Traces with this error", "", tag{attrRoute, "route"}, tag{attrErrorType, "error_type"})
}

func tracesLink(title, operation string, tags ...tag) link {
	url := jaegerSearch("${jaeger:raw}", cell("job"), operation) + cellTags(tags...)
	return link{Title: title, Url: &url, TargetBlank: true}
}
