package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// runTool runs a binary from $STAGELINE_TOOLS or PATH, and wants it to succeed.
func runTool(t *testing.T, name string, args ...string) {
	t.Helper()
	tool, err := exec.LookPath(name)
	if dir := os.Getenv("STAGELINE_TOOLS"); dir != "" {
		if inDir, dirErr := exec.LookPath(filepath.Join(dir, name)); dirErr == nil {
			tool, err = inDir, nil
		}
	}
	if err != nil {
		missing := name + " is neither in $STAGELINE_TOOLS nor on PATH"
		require.Empty(t, os.Getenv("CI"), missing)
		t.Skip(missing)
	}
	output, err := exec.CommandContext(t.Context(), tool, args...).CombinedOutput()
	require.NoError(t, err, "%s", output)
}

func committedRules(t *testing.T) []rule {
	t.Helper()
	groups := readYAML[ruleFile](t, rulesFile).Groups
	require.Len(t, groups, 1)
	require.NotEmpty(t, groups[0].Rules)
	return groups[0].Rules
}

func TestRulesFireAndStayQuiet(t *testing.T) {
	// Reading the files here also makes go test's cache notice a change to them.
	cases := string(read(t, rulesTestFile)) + string(read(t, requestsTestFile))
	for _, r := range committedRules(t) {
		checked := strings.Contains(cases, "alertname: "+r.Alert+"\n")
		assert.True(t, checked, "no case checks the annotations of %s", r.Alert)
	}
	runTool(t, "promtool", "check", "rules", "--lint-fatal", rulesFile)
	runTool(t, "promtool", "test", "rules", rulesTestFile, requestsTestFile)
}

func TestTwoHundredSlowRoutesRaiseOneAlert(t *testing.T) {
	rules, err := filepath.Abs(rulesFile)
	require.NoError(t, err)
	var series strings.Builder
	add := func(name, labels string, step int) {
		fmt.Fprintf(&series, "\n  - {series: 'lifecycle_%s{job=\"web\", line=\"customer\", %s}', values: 0+%dx5}", name, labels, step)
	}
	for i := range 200 {
		for _, name := range []string{"requests_total", "request_over_budget_total", "request_over_budget_seconds_total"} {
			add(name, fmt.Sprintf(`route="/%d"`, i), 20)
		}
	}
	add("stage_over_budget_total", `stage="generate_page"`, 200*20)

	for alert, runs := range map[string]int{"StagelineStageOverBudget": 200 * 20, "StagelineRouteOverBudget": 200 * 200} {
		file := filepath.Join(t.TempDir(), "test.yml")
		require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, `
rule_files: [%q]
tests:
- interval: 1m
  input_series: %s
  - {series: 'lifecycle_stage_duration_seconds_count{job="web", line="customer", stage="generate_page"}', values: 0+%dx5}
  promql_expr_test:
  - {eval_time: 5m, expr: 'count by (alertname) (ALERTS{alertstate="firing"})', exp_samples: [{value: 1, labels: '{alertname="%s"}'}]}
`, rules, series.String(), runs, alert), 0o600))
		runTool(t, "promtool", "test", "rules", file)
	}
}

// promtool runs only the Prometheus rules. This carries its verdict over to the others.
func TestAllThreeFilesHoldTheSameAlerts(t *testing.T) {
	rules, inGrafana := committedRules(t), grafanaRulesByTitle(t)
	assert.Equal(t, readYAML[ruleFile](t, rulesFile), readYAML[operatorResource](t, prometheusRuleFile).Spec)
	require.Len(t, inGrafana, len(rules))

	canonical := func(query string) string {
		expr, err := parsePromQL(query)
		require.NoError(t, err)
		return expr.String()
	}
	for _, r := range rules {
		twin := inGrafana[r.Alert]
		condition, ok := twin.node(twin.Condition)
		require.True(t, ok, r.Alert)
		input, _ := twin.node(condition.Model.Expression)
		threshold := condition.Model.Conditions[0].Evaluator.Params[0]
		assert.Equal(t, canonical(r.Expr), canonical(fmt.Sprintf("(%s) > %g", input.Model.Expr, threshold)))
		assert.Equal(t, r.For, twin.For, r.Alert)
		assert.Equal(t, r.Labels, twin.Labels, r.Alert)
	}
}

func TestEachAlertHasARunbookEntry(t *testing.T) {
	for _, r := range committedRules(t) {
		page, anchor, _ := strings.Cut(r.Annotations["runbook"], "#")
		assert.Contains(t, strings.ToLower(string(read(t, filepath.Join(repoRoot, page)))), "\n### "+anchor+"\n")
	}
}
