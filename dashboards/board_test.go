package main

import (
	"encoding/json"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func readBoard(t *testing.T, name string) *boardJSON {
	t.Helper()
	var b boardJSON
	require.NoError(t, json.Unmarshal(read(t, name), &b))
	require.NotEmpty(t, b.Panels)
	return &b
}

func TestDashboardsPassLint(t *testing.T) {
	for name, uid := range map[string]string{overviewFile: "stageline-overview", stageFile: "stageline-stage"} {
		b := readBoard(t, name)
		assert.Equal(t, uid, b.UID)
		assert.Empty(t, lintBoard(b), name)
	}
}

func TestEachLintRuleCanFail(t *testing.T) {
	// The panel's query is a rate of a counter, by outcome.
	edit := func(from, to string) func(*boardJSON) {
		return func(b *boardJSON) {
			target := &b.panel(panelFailureOutcomes).Targets[0]
			target.Expr = strings.Replace(target.Expr, from, to, 1)
		}
	}
	for rule, spoil := range map[string]func(*boardJSON){
		"uneditable-dashboard":                func(b *boardJSON) { b.Editable = nil },
		"no-inputs":                           func(b *boardJSON) { b.Inputs = json.RawMessage("[]") },
		"valid-uid":                           func(b *boardJSON) { b.UID = "a b" },
		"unique-ids":                          func(b *boardJSON) { b.Panels[1].ID = b.Panels[2].ID },
		"template-datasource-rule":            func(b *boardJSON) { b.variable("datasource").Label = "Source" },
		"template-job-rule":                   func(b *boardJSON) { b.variable("job").AllValue = ".*" },
		"template-instance-rule":              func(b *boardJSON) { b.variable("instance").Multi = false },
		"template-label-promql-rule":          func(b *boardJSON) { b.variable("line").Query = "label_values(up{, line)" },
		"template-on-time-change-reload-rule": func(b *boardJSON) { b.variable("stage").Refresh = 1 },
		"panel-datasource-rule":               func(b *boardJSON) { b.panel(panelHeatmap).Datasource.UID = "prometheus" },
		"panel-title-description-rule":        func(b *boardJSON) { b.panel(panelHeatmap).Description = "" },
		"panel-units-rule":                    func(b *boardJSON) { b.panel(panelHeatmap).FieldConfig.Defaults.Unit = "seconds" },
		"panel-no-targets-rule":               func(b *boardJSON) { b.panel(panelHeatmap).Targets = nil },
		"exemplars-need-range":                func(b *boardJSON) { b.panel(panelHeatmap).Targets[0].Range = false },
		"exemplars-first":                     func(b *boardJSON) { b.panel(panelQuantiles).Targets[1].Exemplar = true },
		"no-table-of-zeros":                   func(b *boardJSON) { b.panel(panelFailureOutcomes).Type = "table" },
		"float-le": func(b *boardJSON) {
			b.panel(panelHeatmap).Targets[0].Expr = stageDuration.buckets().where(inService, `le="1"`)
		},
		"target-promql-rule":        edit("rate(", "rate(("),
		"target-rate-interval-rule": edit("$__rate_interval", "5m"),
		"target-job-rule":           edit(`job=~"$job", `, ""),
		"target-instance-rule":      edit(`instance=~`, "instance="),
		"target-counter-agg-rule":   edit("rate(", "max_over_time("),
		"declared-variables":        edit("$stage", "$phase"),
		"known-series":              edit("lifecycle_", "job:lifecycle_"),
		"known-labels":              edit("(outcome)", "(result)"),
	} {
		t.Run(rule, func(t *testing.T) {
			b := readBoard(t, stageFile)
			spoil(b)
			found := lintBoard(b)
			assert.Equal(t, []string{rule}, found.rules())
		})
	}
}

// A link's cells must be columns of its own table, or they come out empty.
func TestTableLinksUseTheirOwnColumns(t *testing.T) {
	cells := regexp.MustCompile(`__data\.fields\.(\w+)`)
	columns := regexp.MustCompile(`sum by \(([^)]*)\)`)
	joined := regexp.MustCompile(`group_left \(([^)]*)\)`)
	checked := 0
	for _, name := range []string{overviewFile, stageFile} {
		for _, p := range readBoard(t, name).Panels {
			for _, l := range p.FieldConfig.Defaults.Links {
				by := columns.FindStringSubmatch(p.Targets[0].Expr)
				require.NotNil(t, by, p.Title)
				if more := joined.FindStringSubmatch(p.Targets[0].Expr); more != nil {
					by[1] += ", " + more[1]
				}
				for _, use := range cells.FindAllStringSubmatch(l.URL, -1) {
					assert.Contains(t, strings.Split(by[1], ", "), use[1], p.Title)
					checked++
				}
			}
		}
	}
	assert.Positive(t, checked)
}

// linkedPanel follows a link into the committed dashboards, and returns the title
// of the panel that it opens.
func linkedPanel(t *testing.T, link *url.URL) string {
	t.Helper()
	for _, name := range []string{overviewFile, stageFile} {
		b := readBoard(t, name)
		if !strings.HasSuffix(link.Path, "/d/"+b.UID) {
			continue
		}
		for key := range link.Query() {
			if variable, ok := strings.CutPrefix(key, "var-"); ok {
				assert.NotNil(t, b.variable(variable), "%s sets an unknown variable", link)
			}
		}
		id, err := strconv.ParseUint(link.Query().Get("viewPanel"), 10, 32)
		require.NoError(t, err)
		p := b.panel(panelID(id))
		require.NotNil(t, p, "%s names no panel", link)
		return p.Title
	}
	require.Fail(t, "no such dashboard", link.String())
	return ""
}
