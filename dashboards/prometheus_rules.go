package main

import (
	"fmt"
	"strings"
	"time"
)

type ruleFile struct {
	Groups []ruleGroup `yaml:"groups"`
}

// ruleGroup has no interval, so the server's evaluation_interval applies.
type ruleGroup struct {
	Name  string `yaml:"name"`
	Rules []rule `yaml:"rules"`
}

type rule struct {
	Alert       string            `yaml:"alert"`
	Expr        string            `yaml:"expr"`
	For         string            `yaml:"for"`
	Labels      map[string]string `yaml:"labels"`
	Annotations map[string]string `yaml:"annotations"`
}

type operatorResource struct {
	APIVersion string           `yaml:"apiVersion"`
	Kind       string           `yaml:"kind"`
	Metadata   operatorMetadata `yaml:"metadata"`
	Spec       ruleFile         `yaml:"spec"`
}

type operatorMetadata struct {
	Name   string            `yaml:"name"`
	Labels map[string]string `yaml:"labels"`
}

func prometheusRules(s site) ruleFile {
	group := ruleGroup{Name: "stageline"}
	for _, a := range alerts() {
		group.Rules = append(group.Rules, rule{
			Alert:       a.name,
			Expr:        fmt.Sprintf("(\n  %s\n) > %g", strings.ReplaceAll(a.value, "\n", "\n  "), a.threshold),
			For:         formatDuration(a.pending),
			Labels:      a.labels(),
			Annotations: a.annotations(prometheusDialect{s}),
		})
	}
	return ruleFile{Groups: []ruleGroup{group}}
}

func operatorRules(s site) operatorResource {
	return operatorResource{
		APIVersion: "monitoring.coreos.com/v1",
		Kind:       "PrometheusRule",
		Metadata: operatorMetadata{
			Name:   "stageline",
			Labels: map[string]string{"app.kubernetes.io/name": "stageline"},
		},
		Spec: prometheusRules(s),
	}
}

// formatDuration writes 1m where Duration.String writes 1m0s.
func formatDuration(d time.Duration) string {
	if d%time.Minute == 0 {
		return fmt.Sprintf("%dm", d/time.Minute)
	}
	return fmt.Sprintf("%ds", d/time.Second)
}

type prometheusDialect struct{ site site }

func (prometheusDialect) value(format string) string { return "{{ $value | " + format + " }}" }
func (prometheusDialect) number() string             { return "$value" }
func (d prometheusDialect) grafanaURL() string       { return d.site.grafanaURL }
func (d prometheusDialect) jaegerURL() string        { return d.site.jaegerURL }

// with runs the lookup from the template, narrowed to the alert's own labels.
// %q keeps a quote in a name from breaking the query.
func (prometheusDialect) with(l lookup, body string) string {
	var matchers, args []string
	for i, key := range l.keys {
		matchers = append(matchers, fmt.Sprintf("%s=%%[%d]q", key, i+1))
		args = append(args, "$labels."+key)
	}
	return fmt.Sprintf("{{ range printf `%s` %s | query }}%s{{ end }}",
		l.expr(strings.Join(matchers, ", ")), strings.Join(args, " "), body)
}
