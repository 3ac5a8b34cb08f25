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
	rpcDuration     metric = "lifecycle_rpc_call_duration_seconds"
	requests        metric = "lifecycle_requests_total"
	requestFaults   metric = "lifecycle_request_faults_total"
	slowRequests    metric = "lifecycle_request_over_budget_total"
	slowSeconds     metric = "lifecycle_request_over_budget_seconds_total"
	causeSeconds    metric = "lifecycle_cause_seconds_total"
	cleanupFailures metric = "lifecycle_cleanup_failures_total"
	backlogRuns     metric = "lifecycle_backlog_runs"
	backlogWaiting  metric = "lifecycle_backlog_waiting_requests"
	backlogRejected metric = "lifecycle_backlog_rejected_total"
	processStart    metric = "process_start_time_seconds"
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

// largest keeps the one largest result of expr in each group.
func largest(by, expr string) string { return aggregate("topk", by, "1, "+expr) }

// zeros is 0 for each group that has a series.
func zeros(by, selector string) string { return "0 * " + aggregate("group", by, selector) }

// window is a length of time, written as a PromQL duration and as a number.
type window struct{ duration, seconds string }

var (
	// shortWindow is the shortest that holds two samples at the default interval
	// of both Prometheus and OTLP export.
	shortWindow = window{"2m", "120"}
	fiveMinutes = window{"5m", "300"}
	tenMinutes  = window{"10m", "600"}
	oneHour     = window{"1h", "3600"}

	// Grafana fills these in: the dashboard's whole period, and the time behind one point.
	chosenPeriod = window{"$__range", "$__range_s"}
	rateWindow   = window{"$__rate_interval", "$__rate_interval_ms / 1000"}
)

// growth is how much counters grew in a window, summed over replicas.
func growth(by, selector string, w window) string {
	return aggregate("sum", by, fmt.Sprintf("increase(%s[%s])", selector, w.duration))
}

// growthFromZero is growth for counters that appear with their first count, which
// increase would miss. A series that was absent when the window began counts in
// full. The exception is an older process that was not scraped then, whose counts
// may be of any age. scope matches on job and instance alone.
func growthFromZero(by string, m metric, w window, scope string, matchers ...string) string {
	return aggregate("sum", by, fmt.Sprintf(
		"%[1]s unless %[1]s offset %[3]s unless on (job, instance) (time() - %[2]s > %[4]s unless %[2]s offset %[3]s) or increase(%[1]s[%[3]s])",
		m.where(append([]string{scope}, matchers...)...), processStart.where(scope), w.duration, w.seconds))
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
