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
	// Reading both files here also makes go test's cache notice a change to them.
	cases := string(read(t, rulesTestFile))
	for _, r := range committedRules(t) {
		assert.Contains(t, cases, "alertname: "+r.Alert+"\n", "no case checks this alert's annotations")
	}
	runTool(t, "promtool", "check", "rules", "--lint-fatal", rulesFile)
	runTool(t, "promtool", "test", "rules", rulesTestFile)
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
