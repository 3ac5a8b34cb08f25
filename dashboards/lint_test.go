package main

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/prometheus/promql/parser"
)

// These types read the committed JSON without the SDK that wrote it. The checks
// below carry the names of grafana/dashboard-linter's rules, where it has one.
type boardJSON struct {
	UID        string
	Editable   *bool
	Inputs     json.RawMessage `json:"__inputs"`
	Links      []linkJSON
	Panels     []panelJSON
	Templating struct{ List []variableJSON }
}

type panelJSON struct {
	ID                       int
	Type, Title, Description string
	Datasource               struct{ UID string }
	Targets                  []targetJSON
	FieldConfig              struct {
		Defaults struct {
			Unit  string
			Links []linkJSON
		}
	}
}

type targetJSON struct {
	RefID, Expr     string
	Exemplar, Range bool
	Datasource      struct{ UID string }
}

type variableJSON struct {
	Type, Name, Label, Query, AllValue string
	Multi                              bool
	Refresh                            int
	Datasource                         struct{ UID string }
}

type linkJSON struct{ URL string }

func (b *boardJSON) variable(name string) *variableJSON {
	for i, v := range b.Templating.List {
		if v.Name == name {
			return &b.Templating.List[i]
		}
	}
	return nil
}

func (b *boardJSON) panel(id panelID) *panelJSON {
	for i, p := range b.Panels {
		if p.ID == int(id) {
			return &b.Panels[i]
		}
	}
	return nil
}

// findings are "rule: detail" lines.
type findings []string

func (f *findings) unless(ok bool, rule, detail string) {
	if !ok {
		*f = append(*f, rule+": "+detail)
	}
}

// rules returns the names of the rules that were broken, once each.
func (f *findings) rules() []string {
	var names []string
	for _, finding := range *f {
		name, _, _ := strings.Cut(finding, ":")
		names = append(names, name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

const (
	datasourceVariable = "${datasource}"
	// rateInterval stands in for $__rate_interval: no query would write it by hand.
	rateInterval = 7777 * time.Second
)

var (
	variableUse = regexp.MustCompile(`\$\{?(\w+)`)
	labelValues = regexp.MustCompile(`^label_values\((.+), (\w+)\)$`)
)

func lintBoard(b *boardJSON) findings {
	var f findings
	f.unless(b.Editable != nil && !*b.Editable, "uneditable-dashboard", b.UID)
	f.unless(b.Inputs == nil, "no-inputs", "provisioning does not fill in __inputs")
	f.unless(validUID.MatchString(b.UID), "valid-uid", b.UID)
	lintVariables(&f, b)
	for _, l := range b.Links {
		lintVariableUse(&f, b.Templating.List, l.URL)
	}
	ids := map[int]bool{}
	for _, p := range b.Panels {
		f.unless(!ids[p.ID], "unique-ids", p.Title)
		ids[p.ID] = true
		lintPanel(&f, b, p)
	}
	return f
}

func lintVariables(f *findings, b *boardJSON) {
	source := b.variable("datasource")
	f.unless(source != nil && source.Type == "datasource" && source.Label == "Data source" && source.Query == "prometheus",
		"template-datasource-rule", b.UID)
	for name, label := range map[string]string{"job": "Job", "instance": "Instance"} {
		v := b.variable(name)
		f.unless(v != nil && v.Type == "query" && v.Label == label && v.Multi && v.AllValue == ".+" && v.Datasource.UID == datasourceVariable,
			"template-"+name+"-rule", b.UID)
	}
	for i, v := range b.Templating.List {
		if v.Type != "query" {
			continue
		}
		f.unless(v.Refresh == 2, "template-on-time-change-reload-rule", v.Name)
		lintVariableUse(f, b.Templating.List[:i], v.Query)
		// As an aggregation, the label is checked along with the selector.
		expr, err := parsePromQL(labelValues.ReplaceAllString(v.Query, "group by ($2) ($1)"))
		f.unless(err == nil, "template-label-promql-rule", fmt.Sprint(v.Name, ": ", err))
		if err == nil {
			*f = append(*f, seriesProblems(expr)...)
		}
	}
}

func lintVariableUse(f *findings, declared []variableJSON, text string) {
	known := []string{"__rate_interval", "__rate_interval_ms", "__range", "__range_s", "__data", "__url_time_range"}
	for _, v := range declared {
		known = append(known, v.Name)
	}
	for _, use := range variableUse.FindAllStringSubmatch(text, -1) {
		f.unless(slices.Contains(known, use[1]), "declared-variables", use[0])
	}
}

func lintPanel(f *findings, b *boardJSON, p panelJSON) {
	f.unless(p.Title != "" && (p.Description != "" || p.Type == "row"), "panel-title-description-rule", fmt.Sprint("panel ", p.ID))
	if p.Type == "row" || p.Type == "alertlist" {
		return // they show no series
	}
	f.unless(p.Datasource.UID == datasourceVariable, "panel-datasource-rule", p.Title)
	f.unless(slices.Contains([]string{"s", "short", "percentunit", "reqps", "ops", "cps"}, p.FieldConfig.Defaults.Unit), "panel-units-rule", p.Title)
	f.unless(len(p.Targets) > 0, "panel-no-targets-rule", p.Title)
	for _, l := range p.FieldConfig.Defaults.Links {
		lintVariableUse(f, b.Templating.List, l.URL)
	}
	refIDs := map[string]bool{}
	for i, target := range p.Targets {
		f.unless(!refIDs[target.RefID], "unique-ids", p.Title)
		refIDs[target.RefID] = true
		f.unless(target.Datasource.UID == datasourceVariable, "panel-datasource-rule", p.Title)
		f.unless(!target.Exemplar || target.Range, "exemplars-need-range", p.Title)
		f.unless(!target.Exemplar || i == 0, "exemplars-first", p.Title)
		f.unless(p.Type != "table" || strings.HasSuffix(target.Expr, "> 0)"), "no-table-of-zeros", p.Title)
		lintVariableUse(f, b.Templating.List, target.Expr)
		lintQuery(f, target.Expr)
	}
}

func lintQuery(f *findings, query string) {
	expr, err := parsePromQL(strings.NewReplacer(
		"$__rate_interval_ms", "7777000", "$__rate_interval", rateInterval.String(), "$__range_s", "3600", "$__range", "1h").Replace(query))
	f.unless(err == nil, "target-promql-rule", fmt.Sprint(query, ": ", err))
	if err != nil {
		return
	}
	*f = append(*f, seriesProblems(expr)...)
	eachSelector(expr, func(selector *parser.VectorSelector, path []parser.Node) {
		var matchers []string
		for _, m := range selector.LabelMatchers {
			matchers = append(matchers, m.String())
		}
		f.unless(slices.Contains(matchers, `job=~"$job"`), "target-job-rule", query)
		f.unless(slices.Contains(matchers, `instance=~"$instance"`), "target-instance-rule", query)

		function, window := rangeFunction(path)
		isRate := function == "rate" || function == "irate"
		f.unless(!isRate || window == rateInterval, "target-rate-interval-rule", query)
		f.unless(!strings.HasSuffix(selector.Name, "_total") || isRate || function == "increase" || asksForPresence(path), "target-counter-agg-rule", query)
	})
}

// asksForPresence is our one exception to the linter's rule on counters: queries
// must find the series that are new, whose first count no rate can see.
func asksForPresence(path []parser.Node) bool {
	if len(path) == 0 {
		return false
	}
	switch parent := path[len(path)-1].(type) {
	case *parser.BinaryExpr:
		return parent.Op == parser.LUNLESS
	case *parser.AggregateExpr:
		return parent.Op == parser.GROUP
	}
	return false
}

// rangeFunction names the function that takes a selector's range, if any does.
func rangeFunction(path []parser.Node) (name string, window time.Duration) {
	if len(path) < 2 {
		return "", 0
	}
	matrix, isMatrix := path[len(path)-1].(*parser.MatrixSelector)
	call, isCall := path[len(path)-2].(*parser.Call)
	if !isMatrix || !isCall {
		return "", 0
	}
	return call.Func.Name, matrix.Range
}
