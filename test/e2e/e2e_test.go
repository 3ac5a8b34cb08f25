package e2e_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/stageline/stageline/internal/testkit"
)

// TestStack follows three services side by side, since alerts take minutes.
func TestStack(t *testing.T) {
	s := startStack(t)
	var services sync.WaitGroup
	// Not t.Parallel, which would run only as many at once as there are cores.
	services.Go(func() { t.Run("shop", s.shop) })
	services.Go(func() { t.Run("plain", s.plainService) })
	services.Go(func() { t.Run("troubled", s.troubledService) })
	services.Wait()
}

// shop follows one incident from start to end, so its parts run in order.
func (s *stack) shop(t *testing.T) {
	t.Run("Jaeger has the tree across services", s.treeAcrossServices)
	t.Run("a slow request is there at 1% sampling", s.slowRequestIsKept)
	t.Run("a healthy shop raises no alert", func(t *testing.T) {
		testkit.Within(t, time.Minute, "three scrapes of each replica", func() bool {
			return s.hasData(t, `count(count_over_time(lifecycle_spans_exported_total{job="shop"}[1m]) >= 3) == 3`)
		})
		assert.False(t, s.hasData(t, `ALERTS{job="shop"}`))
	})
	t.Run("a slow command fires the alert", s.alertFires)
	t.Run("every query has data", s.everyQueryHasData)
	t.Run("mending it resolves the alert", func(t *testing.T) {
		setFault(t, "recommendations:ok", s.replicas()...)
		testkit.Within(t, 4*time.Minute, "the alert to resolve", func() bool { return len(s.firing(t, "shop")) == 0 })
	})
}

func (s *stack) treeAcrossServices(t *testing.T) {
	for _, replica := range []string{s.overHTTP, s.overGRPC} {
		timings := testkit.ServerTiming(t, testkit.Get(t, replica+"/products/2").Header)
		id, _ := timings.IDs()
		const root = "shop: GET /products/{id} > "
		want := []string{
			root + "shop: resolve_user_deps > shop: load", root + "shop: generate_page > shop: handler > shop: render", root + "shop: clear > shop: write",
			root + "shop: resolve_page_deps > shop: stock > inventory: GET /stock/{id} > inventory: resolve_page_deps > inventory: count",
		}
		testkit.Eventually(t, "the whole trace", func() bool { return len(s.trace(t, id)) == 23 })
		spans := s.trace(t, id)
		assert.Subset(t, spans.Paths(), want)
		assert.InDelta(t, timings.Get("resolve_page_deps.suggest").Dur, spans.One(t, "shop: suggest").Duration, float64(time.Microsecond))
		assert.Equal(t, http.StatusOK, testkit.Get(t, s.jaeger+"/api/v3/traces/"+id).Status)
	}
}

func (s *stack) slowRequestIsKept(t *testing.T) {
	setFault(t, "recommendations:slow", s.sparse)
	var id string
	testkit.Eventually(t, "a request that the sampler drops", func() bool {
		timings := testkit.ServerTiming(t, testkit.Get(t, s.sparse+"/").Header)
		id, _ = timings.IDs()
		return strings.HasSuffix(timings.Get("traceparent").Desc, "-00")
	})
	setFault(t, "recommendations:ok", s.sparse)
	testkit.Eventually(t, "the whole trace", func() bool { return len(s.trace(t, id)) == 17 })
	assert.Greater(t, s.trace(t, id).One(t, "shop: suggest").Duration, 700*time.Millisecond)
}

func (s *stack) alertFires(t *testing.T) {
	// A few failures first, so that the panels about them have something to show.
	setFault(t, "recommendations:fail", s.overHTTP)
	setFault(t, "recommendations:slow", s.replicas()...)
	testkit.Within(t, 4*time.Minute, "an alert", func() bool { return len(s.firing(t, "shop")) > 0 })

	alerts := s.firing(t, "shop")
	require.Len(t, alerts, 1)
	assert.Equal(t, map[string]string{
		"alertname": "StagelineStageOverBudget", "job": "shop", "line": "customer", "stage": "resolve_page_deps", "severity": "critical",
	}, alerts[0].Labels)
	assert.Contains(t, alerts[0].Annotations["description"], "recommendations/suggest")

	found := s.search(t, alerts[0].Annotations["traces_url"])
	assert.Greater(t, found.One(t, "shop: suggest").Duration, 300*time.Millisecond)
}

type target struct {
	Expr     string
	Exemplar bool
}

// targets returns the queries of every panel, variable and Grafana alert.
func targets(t *testing.T) (all []target) {
	files, err := filepath.Glob(filepath.Join(testkit.Root(), "dashboards/grafana/dashboards/*.json"))
	require.NoError(t, err)
	require.Len(t, files, 2)
	labelValues := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)
	for _, file := range files {
		var board struct {
			Panels     []struct{ Targets []target }
			Templating struct {
				List []struct{ Type, Query string }
			}
		}
		require.NoError(t, json.Unmarshal(readFile(t, "dashboards/grafana/dashboards/"+filepath.Base(file)), &board))
		for _, p := range board.Panels {
			all = append(all, p.Targets...)
		}
		for _, v := range board.Templating.List {
			if m := labelValues.FindStringSubmatch(v.Query); v.Type == "query" {
				require.NotNil(t, m, v.Query)
				all = append(all, target{Expr: fmt.Sprintf(`label_replace(%s, "found", "yes", %q, ".+") and on (found) label_replace(vector(1), "found", "yes", "", "")`, m[1], m[2])})
			}
		}
	}
	var alerting struct {
		Groups []struct {
			Rules []struct{ Data []struct{ Model target } }
		}
	}
	require.NoError(t, yaml.Unmarshal(readFile(t, "dashboards/grafana/alerting/stageline.yaml"), &alerting))
	rules := 0
	for _, group := range alerting.Groups {
		for _, rule := range group.Rules {
			rules++
			require.NotEmpty(t, rule.Data[0].Model.Expr)
			for _, node := range rule.Data {
				if node.Model.Expr != "" {
					all = append(all, node.Model)
				}
			}
		}
	}
	require.Equal(t, 10, rules)
	return all
}

// variables fills in a dashboard's variables for one job.
func variables(job string) *strings.Replacer {
	return strings.NewReplacer("$job", job, "$instance", ".+", "$line", "customer", "$stage", "resolve_page_deps",
		"$__rate_interval_ms", "20000", "$__rate_interval", "20s", "$__range_s", "900", "$__range", "15m")
}

func (s *stack) everyQueryHasData(t *testing.T) {
	all, exemplars := targets(t), 0
	t.Logf("%d queries", len(all))
	notInShop := regexp.MustCompile(`lifecycle_(rpc|cleanup)_|error_type`)
	// The pushing replica has had no faults.
	notInPushed := regexp.MustCompile(`failures_total|lifecycle_cause_|lifecycle_request_over_budget_`)
	for _, target := range all {
		jobs := []string{"shop", "pushed"}
		switch {
		case strings.Contains(target.Expr, "lifecycle_backlog_"):
			jobs, target.Expr = []string{"troubled"}, strings.ReplaceAll(target.Expr, "$line", "uploads")
		case notInShop.MatchString(target.Expr):
			jobs = []string{"troubled"}
		case notInPushed.MatchString(target.Expr):
			jobs = []string{"shop"}
		}
		for _, job := range jobs {
			query := variables(job).Replace(target.Expr)
			assert.True(t, s.hasData(t, query), query)
			if !target.Exemplar || job == "pushed" {
				continue
			}
			series := data[[]struct {
				Exemplars []struct{ Labels map[string]string }
			}](t, s.prometheus+"/api/v1/query_exemplars?query="+url.QueryEscape(query))
			require.NotEmpty(t, series, query)
			for _, one := range series {
				id := one.Exemplars[0].Labels["trace_id"]
				testkit.Eventually(t, "the exemplar's trace", func() bool { return len(s.trace(t, id)) > 0 })
				exemplars++
			}
		}
	}
	t.Logf("%d exemplars opened in Jaeger", exemplars)
	assert.Positive(t, exemplars)
}
