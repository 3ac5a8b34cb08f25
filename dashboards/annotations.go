package main

import (
	"fmt"
	"strings"
)

// dialect writes the parts of an annotation template that Grafana and
// Prometheus spell differently.
type dialect interface {
	// value prints the alert's number through a template function.
	value(format string) string
	// number is that number as an operand.
	number() string
	// with prints body if the lookup has a result. Inside, .Labels and .Value
	// are that result's.
	with(l lookup, body string) string
	grafanaURL() string
	jaegerURL() string
}

func (a alert) annotations(d dialect) map[string]string {
	text := a.text(d)
	annotations := map[string]string{
		"summary":       text.summary,
		"description":   text.description,
		"dashboard_url": text.dashboardURL,
		"runbook":       "docs/alerts.md#" + strings.ToLower(a.name),
	}
	if text.tracesURL != "" {
		annotations["traces_url"] = text.tracesURL
	}
	return annotations
}

func (a alert) labels() map[string]string {
	return map[string]string{"severity": a.severity}
}

// commandName prints "module/command", or the bare name outside a module.
func commandName(labels string) string {
	return fmt.Sprintf("{{ with %[1]s.module }}{{ . }}/{{ end }}{{ %[1]s.command }}", labels)
}

func escapedLabel(name string) string {
	return "{{ $labels." + name + " | urlquery }}"
}

func overviewURL(d dialect, panel panelID) string {
	return fmt.Sprintf("%s/d/%s?var-job=%s&viewPanel=%d", d.grafanaURL(), overviewUID, escapedLabel("job"), panel)
}

func stageURL(d dialect, panel panelID) string {
	return fmt.Sprintf("%s/d/%s?var-job=%s&var-line=%s&var-stage=%s&viewPanel=%d",
		d.grafanaURL(), stageUID, escapedLabel("job"), escapedLabel("line"), escapedLabel("stage"), panel)
}

// searchURL finds the spans that are named after one of the alert's labels, or
// with no label all of the service's.
func searchURL(d dialect, label string) string {
	if label == "" {
		return jaegerSearch(d.jaegerURL(), escapedLabel("job"), "")
	}
	return jaegerSearch(d.jaegerURL(), escapedLabel("job"), escapedLabel(label))
}
