package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/prometheus/prometheus/promql/parser"
)

// scraped lists the series of a scrape and their own labels. It repeats the
// generator's names on purpose, so that a typo in one of the two shows.
func scraped() map[string][]string {
	command := []string{"line", "stage", "module", "command"}
	series := map[string][]string{
		"lifecycle_line_failures_total":               {"line", "outcome"},
		"lifecycle_command_failures_total":            {"line", "stage", "module", "command", "outcome"},
		"lifecycle_stage_budget_seconds":              {"line", "stage"},
		"lifecycle_stage_over_budget_total":           {"line", "stage"},
		"lifecycle_command_blocking_seconds_total":    command,
		"lifecycle_stage_oldest_running_seconds":      {"line", "stage"},
		"lifecycle_requests_total":                    {"line", "route"},
		"lifecycle_request_faults_total":              {"line", "route", "error_type", "module", "command"},
		"lifecycle_request_over_budget_total":         {"line", "route"},
		"lifecycle_request_over_budget_seconds_total": {"line", "route"},
		"lifecycle_cause_seconds_total":               {"cause", "kind", "line", "route", "stage"},
		"lifecycle_cleanup_failures_total":            {"line"},
		"lifecycle_backlog_runs":                      {"line"},
		"lifecycle_backlog_waiting_requests":          {"line"},
		"lifecycle_backlog_rejected_total":            {"line"},
		"process_start_time_seconds":                  {},
		"lifecycle_spans_exported_total":              {},
		"lifecycle_spans_lost_total":                  {"reason"},
		"lifecycle_traces_kept_total":                 {"line", "reason"},
		"lifecycle_traces_refused_total":              {"line"},
	}
	for name, labels := range map[string][]string{
		"lifecycle_line_duration_seconds":         {"line"},
		"lifecycle_stage_duration_seconds":        {"line", "stage"},
		"lifecycle_command_duration_seconds":      command,
		"lifecycle_step_duration_seconds":         {"line", "stage", "module", "command", "step"},
		"lifecycle_rpc_call_duration_seconds":     {"rpc_method", "rpc_status_code"},
		"lifecycle_http_request_duration_seconds": {"http_request_method", "http_route", "http_response_status_code"},
	} {
		series[name+"_count"] = labels
		series[name+"_sum"] = labels
		series[name+"_bucket"] = append(slices.Clone(labels), "le")
	}
	return series
}

func parsePromQL(query string) (parser.Expr, error) {
	return parser.NewParser(parser.Options{}).ParseExpr(query)
}

// eachSelector visits every selector, with the nodes around it, outermost first.
func eachSelector(expr parser.Expr, visit func(*parser.VectorSelector, []parser.Node)) {
	parser.Inspect(expr, func(node parser.Node, path []parser.Node) error {
		if selector, ok := node.(*parser.VectorSelector); ok {
			visit(selector, path)
		}
		return nil
	})
}

// seriesProblems reports what a query asks for that no scrape has. Recording
// rules count as unknown series.
func seriesProblems(expr parser.Expr) []string {
	var problems []string
	eachSelector(expr, func(selector *parser.VectorSelector, path []parser.Node) {
		labels, ok := scraped()[selector.Name]
		if !ok {
			problems = append(problems, "known-series: "+selector.Name)
			return
		}
		var used []string
		for _, matcher := range selector.LabelMatchers {
			used = append(used, matcher.Name)
			// Prometheus 3 stores le="1" as "1.0".
			if matcher.Name == "le" && !strings.ContainsAny(matcher.Value, ".+") {
				problems = append(problems, "float-le: "+matcher.String())
			}
		}
		used = append(used, labelsUsedAround(selector, path)...)
		for _, label := range used {
			if !slices.Contains(labels, label) && !slices.Contains([]string{"__name__", "job", "instance"}, label) {
				problems = append(problems, fmt.Sprintf("known-labels: %s has no %s", selector.Name, label))
			}
		}
	})
	return problems
}

// labelsUsedAround lists the labels that a selector's results are grouped or
// matched by. The right side of a match passes no labels further out.
func labelsUsedAround(selector *parser.VectorSelector, path []parser.Node) (used []string) {
	var child parser.Node = selector
	for _, node := range slices.Backward(path) {
		switch n := node.(type) {
		case *parser.AggregateExpr:
			used = append(used, n.Grouping...)
		case *parser.BinaryExpr:
			if n.VectorMatching != nil && n.VectorMatching.On {
				used = append(used, n.VectorMatching.MatchingLabels...)
				if child == n.RHS {
					return used
				}
			}
		}
		child = node
	}
	return used
}
