package main

import (
	"fmt"
	"strings"
)

// metric is the name of a series, or of a histogram without its suffix.
type metric string

const (
	stageDuration   metric = "lifecycle_stage_duration_seconds"
	commandDuration metric = "lifecycle_command_duration_seconds"
	stepDuration    metric = "lifecycle_step_duration_seconds"
	httpDuration    metric = "lifecycle_http_request_duration_seconds"
	lineFailures    metric = "lifecycle_line_failures_total"
	commandFailures metric = "lifecycle_command_failures_total"
	stageBudget     metric = "lifecycle_stage_budget_seconds"
	stageOverBudget metric = "lifecycle_stage_over_budget_total"
	commandBlocking metric = "lifecycle_command_blocking_seconds_total"
	oldestRunning   metric = "lifecycle_stage_oldest_running_seconds"
	spansExported   metric = "lifecycle_spans_exported_total"
	spansLost       metric = "lifecycle_spans_lost_total"
	tracesKept      metric = "lifecycle_traces_kept_total"
	tracesRefused   metric = "lifecycle_traces_refused_total"
)

// faults leaves out "canceled": a client that left, an abort and a sibling's
// failure are not the command's doing.
const faults = `outcome=~"error|panic|timeout"`

// Queries use a histogram's classic series, which every scrape setting but
// native-only and every Prometheus-compatible store has.
func (m metric) count() metric   { return m + "_count" }
func (m metric) buckets() metric { return m + "_bucket" }

// where returns a selector. Empty matchers are left out.
func (m metric) where(matchers ...string) string {
	var kept []string
	for _, matcher := range matchers {
		if matcher != "" {
			kept = append(kept, matcher)
		}
	}
	if len(kept) == 0 {
		return string(m)
	}
	return string(m) + "{" + strings.Join(kept, ", ") + "}"
}

func aggregate(op, by, expr string) string {
	if by == "" {
		return fmt.Sprintf("%s(%s)", op, expr)
	}
	return fmt.Sprintf("%s by (%s) (%s)", op, by, expr)
}

// growth is how much counters grew in a window, summed over replicas.
func growth(by, selector, window string) string {
	return aggregate("sum", by, fmt.Sprintf("increase(%s[%s])", selector, window))
}

// perSecond is the rate of counters on a dashboard, summed over replicas.
func perSecond(by, selector string) string {
	return aggregate("sum", by, fmt.Sprintf("rate(%s[$__rate_interval])", selector))
}

// share is part/whole, with a whole below floor counted as floor. That keeps a
// few runs from making a large share, and gives an idle service 0, not NaN.
func share(part, whole string, floor int) string {
	return fmt.Sprintf("%s\n/ clamp_min(%s, %d)", part, whole, floor)
}

// quantile is a histogram's quantile on a dashboard. The comparison drops the
// NaN of whatever did not run, which would otherwise fill the legend.
func quantile(q float64, by string, histogram metric, matchers string) string {
	if by != "" {
		by += ", "
	}
	return fmt.Sprintf("histogram_quantile(%g, %s) >= 0", q, perSecond(by+"le", histogram.buckets().where(matchers)))
}
