package main

import "strconv"

// These types are the shape of a provisioning file. The SDK's alerting types
// are that of the HTTP API, and lose fields here.
//
// grafanaFile has no policies on purpose: one would replace the whole
// notification tree of the Grafana that loads it.
type grafanaFile struct {
	APIVersion int            `yaml:"apiVersion"`
	Groups     []grafanaGroup `yaml:"groups"`
}

type grafanaGroup struct {
	Name     string        `yaml:"name"`
	Folder   string        `yaml:"folder"`
	Interval string        `yaml:"interval"`
	Rules    []grafanaRule `yaml:"rules"`
}

type grafanaRule struct {
	UID          string            `yaml:"uid"`
	Title        string            `yaml:"title"`
	Condition    string            `yaml:"condition"`
	For          string            `yaml:"for"`
	NoDataState  string            `yaml:"noDataState"`
	ExecErrState string            `yaml:"execErrState"`
	Labels       map[string]string `yaml:"labels"`
	Annotations  map[string]string `yaml:"annotations"`
	Data         []grafanaNode     `yaml:"data"`
}

type grafanaNode struct {
	RefID             string            `yaml:"refId"`
	DatasourceUID     string            `yaml:"datasourceUid"`
	RelativeTimeRange *grafanaTimeRange `yaml:"relativeTimeRange,omitempty"`
	Model             grafanaModel      `yaml:"model"`
}

type grafanaTimeRange struct {
	From int `yaml:"from"`
	To   int `yaml:"to"`
}

// grafanaModel is either a Prometheus query or a threshold.
type grafanaModel struct {
	RefID string `yaml:"refId"`

	Expr    string `yaml:"expr,omitempty"`
	Instant bool   `yaml:"instant,omitempty"`
	Range   *bool  `yaml:"range,omitempty"`

	Type       string             `yaml:"type,omitempty"`
	Expression string             `yaml:"expression,omitempty"`
	Conditions []grafanaCondition `yaml:"conditions,omitempty"`
}

type grafanaCondition struct {
	Evaluator grafanaEvaluator `yaml:"evaluator"`
}

type grafanaEvaluator struct {
	Type   string    `yaml:"type"`
	Params []float64 `yaml:"params,flow"`
}

const (
	grafanaFolder = "stageline"
	// With any other interval, Grafana 13.0 and 13.1 on PostgreSQL can fail to start.
	grafanaInterval = "60s"
	valueRefID      = "A"
	conditionRefID  = "T"
	expressionsUID  = "__expr__"
)

func grafanaAlerts(s site) grafanaFile {
	quick := grafanaGroup{Name: "stageline", Folder: grafanaFolder, Interval: grafanaInterval}
	long := grafanaGroup{Name: "stageline-long-windows", Folder: grafanaFolder, Interval: grafanaInterval}
	for _, a := range alerts() {
		group := &quick
		if a.longWindow {
			group = &long
		}
		group.Rules = append(group.Rules, a.grafanaRule(s))
	}
	return grafanaFile{APIVersion: 1, Groups: []grafanaGroup{quick, long}}
}

func (a alert) grafanaRule(s site) grafanaRule {
	annotations := a.annotations(grafanaDialect{s})
	annotations["__dashboardUid__"] = overviewUID
	annotations["__panelId__"] = strconv.Itoa(int(a.panel))

	data := []grafanaNode{instantNode(s, valueRefID, a.value)}
	for _, l := range a.lookups {
		data = append(data, instantNode(s, l.refID, l.expr("")))
	}
	data = append(data, grafanaNode{
		RefID:         conditionRefID,
		DatasourceUID: expressionsUID,
		Model: grafanaModel{
			RefID: conditionRefID, Type: "threshold", Expression: valueRefID,
			Conditions: []grafanaCondition{{grafanaEvaluator{Type: "gt", Params: []float64{a.threshold}}}},
		},
	})

	// An unreachable Prometheus should be reported once, not by every rule.
	onError := "KeepLast"
	if a.reportsBlindness {
		onError = "Error"
	}
	return grafanaRule{
		UID: a.uid, Title: a.name, Condition: conditionRefID, For: formatDuration(a.pending),
		NoDataState: "OK", ExecErrState: onError,
		Labels: a.labels(), Annotations: annotations, Data: data,
	}
}

func instantNode(s site, refID, expr string) grafanaNode {
	return grafanaNode{
		RefID:         refID,
		DatasourceUID: s.datasourceUID,
		// Grafana demands a range even of an instant query.
		RelativeTimeRange: &grafanaTimeRange{From: 300},
		Model:             grafanaModel{RefID: refID, Expr: expr, Instant: true, Range: new(false)},
	}
}

type grafanaDialect struct{ site site }

func (d grafanaDialect) value(format string) string {
	return "{{ " + d.number() + " | " + format + " }}"
}
func (grafanaDialect) number() string { return "$values." + valueRefID + ".Value" }

// with relies on Grafana giving each alert the results of the rule's other
// queries whose labels include the alert's own. Its templates cannot query.
func (grafanaDialect) with(l lookup, body string) string {
	return "{{ with $values." + l.refID + " }}" + body + "{{ end }}"
}

// grafanaURL asks Grafana for its own address, so the file fits any Grafana.
func (grafanaDialect) grafanaURL() string { return `{{ reReplaceAll "/$" "" externalURL }}` }

// jaegerURL is an action, because a rule's page makes a link of any annotation
// that begins with "http", though its template is not filled in there.
func (d grafanaDialect) jaegerURL() string { return "{{ `" + d.site.jaegerURL + "` }}" }
