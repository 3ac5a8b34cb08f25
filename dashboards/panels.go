package main

import (
	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/cog/variants"
	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/table"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

// panelID is spelled out for each panel, because alerts and bookmarks link to it.
type panelID uint32

// panel is what every kind of panel has.
type panel struct {
	id          panelID
	width       uint32 // of 24
	title, help string
	unit        string
}

const panelHeight = 8

func row(id panelID, title string) *dashboard.RowBuilder {
	return dashboard.NewRowBuilder(title).Id(uint32(id))
}

func series(legend, expr string) *prometheus.DataqueryBuilder {
	return prometheus.NewDataqueryBuilder().Datasource(datasource()).Expr(expr).LegendFormat(legend).Range()
}

// targets names the queries A, B, C and so on. Of several on one metric, Grafana
// fetches exemplars only for the first.
func targets(queries ...*prometheus.DataqueryBuilder) []cog.Builder[variants.Dataquery] {
	named := make([]cog.Builder[variants.Dataquery], 0, len(queries))
	refID := 'A'
	for _, q := range queries {
		named = append(named, q.RefId(string(refID)))
		refID++
	}
	return named
}

func (p panel) graph(queries ...*prometheus.DataqueryBuilder) *timeseries.PanelBuilder {
	return timeseries.NewPanelBuilder().
		Id(uint32(p.id)).Title(p.title).Description(p.help).Unit(p.unit).Span(p.width).Height(panelHeight).
		Datasource(datasource()).Targets(targets(queries...)).
		Min(0).LineWidth(1).FillOpacity(8).ShowPoints(common.VisibilityModeNever).
		Legend(common.NewVizLegendOptionsBuilder().ShowLegend(true).
			DisplayMode(common.LegendDisplayModeList).Placement(common.LegendPlacementBottom).Calcs([]string{})).
		Tooltip(common.NewVizTooltipOptionsBuilder().Mode(common.TooltipDisplayModeMulti).Sort(common.SortOrderDescending))
}

// organizeOptions configures Grafana's "organize" transformation.
type organizeOptions struct {
	Exclude map[string]bool   `json:"excludeByName"`
	Order   map[string]int    `json:"indexByName"`
	Rename  map[string]string `json:"renameByName"`
}

// ranking is a table of the ten largest results of expr, whose rows carry links.
// It has no row for a zero.
func (p panel) ranking(valueColumn, expr string, links ...cog.Builder[dashboard.DashboardLink]) *table.PanelBuilder {
	query := prometheus.NewDataqueryBuilder().Datasource(datasource()).
		Expr("topk(10, (" + expr + ") > 0)").Instant().Format(prometheus.PromQueryFormatTable)
	return table.NewPanelBuilder().
		Id(uint32(p.id)).Title(p.title).Description(p.help).Unit(p.unit).Span(p.width).Height(panelHeight).
		Datasource(datasource()).Targets(targets(query)).DataLinks(links).MinWidth(80).
		WithTransformation(dashboard.DataTransformerConfig{Id: "organize", Options: organizeOptions{
			Exclude: map[string]bool{"Time": true},
			Order: map[string]int{
				"route": 0, "command": 1, "Value": 2, "cause": 3, "kind": 4, "error_type": 5, "outcome": 6, "module": 7, "stage": 8, "line": 9, "job": 10,
			},
			Rename: map[string]string{"Value": valueColumn},
		}}).
		SortBy([]cog.Builder[common.TableSortByFieldState]{
			common.NewTableSortByFieldStateBuilder().DisplayName(valueColumn).Desc(true),
		})
}

// blockingRanking answers "which command do I fix?".
func (p panel) blockingRanking(matchers string, links ...cog.Builder[dashboard.DashboardLink]) *table.PanelBuilder {
	return p.ranking("blocking time", growth(byCommand, commandBlocking.where(matchers), chosenPeriod), links...)
}

func (p panel) failureRanking(matchers string, links ...cog.Builder[dashboard.DashboardLink]) *table.PanelBuilder {
	failures := growth(byCommand+", outcome", commandFailures.where(matchers, faults), chosenPeriod)
	return p.ranking("failures", failures, links...).Decimals(0)
}

// causeRanking has a row for each route and cause.
func (p panel) causeRanking(matchers string) *table.PanelBuilder {
	causes := growthFromZero(byStage+", route, kind, cause", causeSeconds, chosenPeriod, inService, matchers)
	return p.ranking("time", causes, causeTracesLink(), routeTracesLink())
}

// dashed draws a limit, so that it is not taken for a measurement.
func dashed() []dashboard.DynamicConfigValue {
	return []dashboard.DynamicConfigValue{
		{Id: "custom.lineStyle", Value: common.LineStyle{Fill: new(common.LineStyleFillDash), Dash: []float64{10, 10}}},
		{Id: "custom.fillOpacity", Value: 0},
	}
}
