package main

import (
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/prometheus/template"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// alertingYAML has the keys that Grafana reads, written apart from the
// generator's types. It lacks policies and contactPoints, so they are refused.
type alertingYAML struct {
	APIVersion int `yaml:"apiVersion"`
	Groups     []struct {
		Name, Folder, Interval string
		Rules                  []alertRuleYAML
	}
}

type alertRuleYAML struct {
	UID, Title, Condition, For string
	NoDataState                string `yaml:"noDataState"`
	ExecErrState               string `yaml:"execErrState"`
	Labels, Annotations        map[string]string
	Data                       []alertNodeYAML
}

type alertNodeYAML struct {
	RefID         string                 `yaml:"refId"`
	DatasourceUID string                 `yaml:"datasourceUid"`
	TimeRange     struct{ From, To int } `yaml:"relativeTimeRange"`
	Model         struct {
		RefID                  string `yaml:"refId"`
		Expr, Type, Expression string
		Instant, Range         bool
		Conditions             []struct {
			Evaluator struct {
				Type   string
				Params []float64
			}
		}
	}
}

func (r alertRuleYAML) node(refID string) (alertNodeYAML, bool) {
	i := slices.IndexFunc(r.Data, func(n alertNodeYAML) bool { return n.RefID == refID })
	if i < 0 {
		return alertNodeYAML{}, false
	}
	return r.Data[i], true
}

func grafanaRulesByTitle(t *testing.T) map[string]alertRuleYAML {
	t.Helper()
	rules := map[string]alertRuleYAML{}
	for _, group := range readYAML[alertingYAML](t, grafanaAlertsFile).Groups {
		for _, r := range group.Rules {
			rules[r.Title] = r
		}
	}
	require.NotEmpty(t, rules)
	return rules
}

// lintAlerting finds what would make Grafana exit at start, or misread the file.
func lintAlerting(content string, overview *boardJSON) findings {
	var f findings
	file, err := decodeStrictly[alertingYAML]([]byte(content))
	f.unless(err == nil, "keys", fmt.Sprint(err))
	if err != nil {
		return f
	}
	f.unless(file.APIVersion == 1, "api-version", "want 1")
	uids := map[string]bool{}
	for _, group := range file.Groups {
		interval, err := time.ParseDuration(group.Interval)
		f.unless(err == nil && interval == time.Minute, "interval", group.Name)
		f.unless(group.Name != "" && group.Folder != "", "group", "needs a name and a folder")
		for _, r := range group.Rules {
			f.unless(validUID.MatchString(r.UID) && !uids[r.UID], "uid", r.UID)
			uids[r.UID] = true
			lintAlertRule(&f, r, overview)
		}
	}
	return f
}

func lintAlertRule(f *findings, r alertRuleYAML, overview *boardJSON) {
	// The defaults would raise alerts for an idle service or a stopped Prometheus.
	f.unless(r.NoDataState == "OK" && slices.Contains([]string{"Error", "KeepLast"}, r.ExecErrState), "states", r.UID)
	// Grafana takes $ for an environment variable in the first, and not in the second.
	f.unless(!strings.Contains(fmt.Sprint(r.Title, r.Labels), "$") && !strings.Contains(fmt.Sprint(r.Annotations), "$$"), "dollar", r.UID)
	for key, text := range r.Annotations {
		f.unless(!strings.HasPrefix(text, "http"), "unfilled-link", key)
	}
	id, err := strconv.ParseUint(r.Annotations["__panelId__"], 10, 32)
	f.unless(err == nil && r.Annotations["__dashboardUid__"] == overview.UID && overview.panel(panelID(id)) != nil, "panel-link", r.UID)

	condition, ok := r.node(r.Condition)
	_, hasInput := r.node(condition.Model.Expression)
	conditions := condition.Model.Conditions
	f.unless(ok && hasInput && condition.DatasourceUID == "__expr__" && condition.Model.Type == "threshold" &&
		len(conditions) == 1 && conditions[0].Evaluator.Type == "gt" && len(conditions[0].Evaluator.Params) == 1, "threshold", r.UID)

	for _, n := range r.Data {
		if n.DatasourceUID == "__expr__" {
			continue
		}
		f.unless(n.TimeRange.From > n.TimeRange.To, "time-range", r.UID)
		f.unless(n.Model.Instant && !n.Model.Range, "instant", "a range query needs a reduce node")
		expr, err := parsePromQL(n.Model.Expr)
		f.unless(err == nil, "promql", fmt.Sprint(err))
		if err == nil {
			*f = append(*f, seriesProblems(expr)...)
		}
	}
}

func TestGrafanaAlertsCanBeProvisioned(t *testing.T) {
	content, overview := string(read(t, grafanaAlertsFile)), readBoard(t, overviewFile)
	require.Empty(t, lintAlerting(content, overview))

	for _, spoiled := range []struct{ rule, from, to string }{
		{"keys", "for: 30s", "keep_firing_for: 30s"},
		{"keys", "groups:", "policies: []\ngroups:"},
		{"keys", "from: 300", "from: 5m"},
		{"api-version", "apiVersion: 1", "apiVersion: 2"},
		{"interval", "interval: 60s", "interval: 30s"},
		{"group", "folder: stageline", `folder: ""`},
		{"uid", "uid: stageline-command-failing", "uid: stageline-stage-stuck"},
		{"uid", "uid: stageline-", "uid: " + strings.Repeat("x", 40)},
		{"states", "noDataState: OK", "noDataState: NoData"},
		{"dollar", "severity: critical", "severity: $labels.job"},
		{"dollar", "$values", "$$values"},
		{"unfilled-link", "summary: Stage", "summary: http://Stage"},
		{"panel-link", `__panelId__: "`, `__panelId__: "99`},
		{"threshold", "expression: A", "expression: $A"},
		{"time-range", "from: 300", "from: 0"},
		{"instant", "range: false", "range: true"},
		{"promql", "[2m]", "[$__rate_interval]"},
		{"known-series", "lifecycle_", "job:lifecycle_"},
	} {
		found := lintAlerting(strings.Replace(content, spoiled.from, spoiled.to, 1), overview)
		assert.Equal(t, []string{spoiled.rule}, found.rules(), spoiled.to)
	}
}

// result is what Grafana puts in $values for one query.
type result struct {
	Labels map[string]string
	Value  float64
}

// expand fills in an annotation as Grafana does: with Prometheus's template
// functions, no queries, and $values where Prometheus has $value.
func expand(t *testing.T, text string, labels map[string]string, values map[string]result) string {
	t.Helper()
	data := struct {
		Labels map[string]string
		Values map[string]result
	}{labels, values}
	root := &url.URL{Scheme: "https", Host: "example.com", Path: "/grafana/"}
	expanded, err := template.NewTemplateExpander(t.Context(), "{{ $labels := .Labels }}{{ $values := .Values }}"+text,
		"annotation", data, 0, nil, root, []string{"missingkey=invalid"}).Expand()
	require.NoError(t, err)
	assert.NotContains(t, expanded, "no value")
	return expanded
}

func TestGrafanaSlowStageAlertLeadsToTheCommand(t *testing.T) {
	annotations := grafanaRulesByTitle(t)["StagelineStageOverBudget"].Annotations
	labels := map[string]string{"job": "eu/web", "line": "customer", "stage": "load & check"}
	values := map[string]result{
		"A": {Value: 0.6},
		"B": {Labels: map[string]string{"module": "ads", "command": "banner"}},
		"C": {Value: 0.5},
	}
	for key, want := range map[string]string{
		"summary":       "Stage load & check of eu/web is over its budget",
		"description":   "At least 60% of its runs on line customer broke the budget in the last 2 minutes. Command ads/banner held it up most.",
		"dashboard_url": "https://example.com/grafana/d/stageline-stage?var-job=eu%2Fweb&var-line=customer&var-stage=load+%26+check&viewPanel=5",
		"traces_url":    "http://localhost:16686/search?service=eu%2Fweb&operation=load+%26+check&lookback=1h&limit=20&minDuration=0.500s",
	} {
		assert.Equal(t, want, expand(t, annotations[key], labels, values), key)
	}
}

func TestGrafanaAlertsNameTheRouteAndTheCause(t *testing.T) {
	rules := grafanaRulesByTitle(t)
	labels := map[string]string{"job": "web", "line": "customer", "stage": "generate_page"}
	found := result{Labels: map[string]string{"route": "/a/{id}", "cause": `SELECT "users"`, "kind": "call", "error_type": "502"}}
	for _, c := range []struct {
		alert, refID, text, tags string
		value                    float64
	}{
		{"StagelineStageOverBudget", "D", `The largest known cause is SELECT "users" (call), on route /a/{id}.`,
			`{"lifecycle.cause.name": "SELECT \"users\""}`, 1},
		{"StagelineRouteOverBudget", "B", `to /a/{id} on line customer broke a budget in the last 2 minutes. ` +
			`The largest known cause is SELECT "users" (call). It is the worst of 3 slow routes.`,
			`{"lifecycle.route": "/a/{id}", "lifecycle.cause.name": "SELECT \"users\""}`, 3},
		{"StagelineServerErrors", "B", "Route /a/{id} fails most, with 502.", `{"lifecycle.route": "/a/{id}", "error.type": "502"}`, 1},
	} {
		annotations, values := rules[c.alert].Annotations, map[string]result{"A": {Value: c.value}, c.refID: found}
		assert.Contains(t, expand(t, annotations["description"], labels, values), c.text)
		link, err := url.Parse(expand(t, annotations["traces_url"], labels, values))
		require.NoError(t, err)
		assert.JSONEq(t, c.tags, link.Query().Get("tags"))
	}
}

func TestGrafanaAnnotationsLeadToTheirPanels(t *testing.T) {
	wantPanels := map[string]struct{ overview, linked string }{
		"StagelineStageOverBudget":         {"Runs over budget", "Which command to fix"},
		"StagelineStageOverBudgetSlowBurn": {"Runs over budget", "Which command to fix"},
		"StagelineCommandFailing":          {"Failing commands", "Failing commands"},
		"StagelineRouteOverBudget":         {"Slow routes", "Slow routes"},
		"StagelineServerErrors":            {"Failing routes", "Failing routes"},
		"StagelineCleanupFailing":          {"Failed clean-ups", "Failed clean-ups"},
		"StagelineBacklogFull":             {"The clear backlog", "The clear backlog"},
		"StagelineStageStuck":              {"What is stuck", "Oldest run, by replica"},
		"StagelineSpansLost":               {"Spans exported and lost", "Spans exported and lost"},
		"StagelineServiceGone":             {"Replicas reporting", "Replicas reporting"},
	}
	// No module: an empty label is absent from a query's result.
	labels := map[string]string{"job": "web", "line": "customer", "stage": "load", "command": "handler"}
	detail := map[string]string{"command": "handler", "outcome": "panic", "instance": "a", "reason": "queue_full"}
	rules := grafanaRulesByTitle(t)
	require.Len(t, rules, len(wantPanels))
	for title, want := range wantPanels {
		t.Run(title, func(t *testing.T) {
			r := rules[title]
			all := map[string]result{}
			for _, n := range r.Data {
				all[n.RefID] = result{detail, 1}
			}
			for _, text := range r.Annotations {
				expand(t, text, labels, all)
				// The text must also stand when a lookup found nothing.
				expand(t, text, labels, map[string]result{"A": {Value: 1}})
			}
			link, err := url.Parse(expand(t, r.Annotations["dashboard_url"], labels, all))
			require.NoError(t, err)
			assert.Equal(t, want.linked, linkedPanel(t, link))
			assert.Equal(t, want.overview, linkedPanel(t, &url.URL{
				Path: "/d/" + r.Annotations["__dashboardUid__"], RawQuery: "viewPanel=" + r.Annotations["__panelId__"],
			}))
		})
	}
}
