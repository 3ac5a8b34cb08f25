package e2e_test

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

// plainService follows two incidents in a service that changed one line, at 1% sampling.
func (s *stack) plainService(t *testing.T) {
	// The reports are 1% of the traffic.
	sendTraffic(t, s.plain+"/", 35*time.Millisecond)
	sendTraffic(t, s.plain+"/orders/7", 50*time.Millisecond)
	sendTraffic(t, s.plain+"/reports/7", 2*time.Second)
	fault := func(name string) {
		require.Equal(t, http.StatusOK, testkit.Do(t, http.DefaultClient, http.MethodPost, s.plain+"/fault/"+name, nil).Status)
	}

	fault("slow")
	slow := s.awaitAlert(t, "plain", "StagelineRouteOverBudget")
	assert.Len(t, s.firing(t, "plain"), 1)
	assert.Equal(t, "Over 20% of the requests to /reports/{id} on line customer broke a budget in the last 2 minutes. "+
		"The largest known cause is main.loadReport (lock).", slow.Annotations["description"])
	links := s.topRowLinks(t, "plain", "Slow routes")
	assert.Len(t, links, 2)
	for _, link := range append(links, slow.Annotations["traces_url"]) {
		span := s.search(t, link).One(t, "plain: GET /reports/{id}")
		assert.Greater(t, span.Duration, 800*time.Millisecond)
		assert.Equal(t, "main.loadReport", span.Attrs["code.function.name"])
	}
	assert.Empty(t, s.topRowLinks(t, "plain", "Failing routes"), "nothing has failed yet")

	fault("failing")
	failing := s.awaitAlert(t, "plain", "StagelineServerErrors")
	fault("none")
	assert.Contains(t, failing.Annotations["description"], "Route /orders/{id} fails most, with 500.")
	links = s.topRowLinks(t, "plain", "Failing routes")
	assert.NotEmpty(t, links)
	for _, link := range append(links, failing.Annotations["traces_url"]) {
		assert.Equal(t, "500", s.search(t, link).One(t, "plain: GET /orders/{id}").Attrs["http.response.status_code"])
	}
	assert.Empty(t, s.topRowLinks(t, "plain", "Failing commands"))

	testkit.Within(t, 4*time.Minute, "both alerts to resolve", func() bool { return len(s.firing(t, "plain")) == 0 })
	assert.False(t, s.hasData(t, `count_over_time(ALERTS{job="plain", alertstate="firing", alertname!~"Stageline(RouteOverBudget|ServerErrors)"}[1h])`))
}

func (s *stack) troubledService(t *testing.T) {
	failing := s.awaitAlert(t, "troubled", "StagelineServerErrors")
	assert.Equal(t, "customer", failing.Labels["line"], "requests that the backlog turns away have an alert of their own")
	assert.Contains(t, failing.Annotations["description"], "Route grpc.health.v1.Health/Check fails most, with UNIMPLEMENTED.")
	s.search(t, failing.Annotations["traces_url"]).One(t, "troubled: grpc.health.v1.Health/Check")

	backlog := s.awaitAlert(t, "troubled", "StagelineBacklogFull")
	assert.Equal(t, "uploads", backlog.Labels["line"])
	assert.Contains(t, backlog.Annotations["description"], "were turned away")

	s.search(t, s.awaitAlert(t, "troubled", "StagelineCleanupFailing").Annotations["traces_url"]).One(t, "troubled: cleanup")

	assert.True(t, s.hasData(t, `http_server_request_duration_seconds_bucket{job="troubled", http_response_status_code="503", le="7.5"} > 0`))
	assert.True(t, s.hasData(t, `histogram_quantile(0.5, rate(lifecycle_rpc_call_duration_seconds[1m])) > 0`), "Prometheus takes our native histograms")
}

// sendTraffic requests target at each interval, until the test ends.
func sendTraffic(t *testing.T, target string, interval time.Duration) {
	var sender sync.WaitGroup
	t.Cleanup(sender.Wait)
	sender.Go(func() {
		for tick := time.Tick(interval); t.Context().Err() == nil; <-tick {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, target, nil)
			_, _ = testkit.Try(http.DefaultClient, req)
		}
	})
}

// topRowLinks runs the query of a table on the overview, and fills in the links of
// its first row as Grafana would. An empty table has none.
func (s *stack) topRowLinks(t *testing.T, job, title string) (links []string) {
	var board struct {
		Panels []struct {
			Title       string
			Targets     []target
			FieldConfig struct {
				Defaults struct{ Links []struct{ URL string } }
			}
		}
	}
	require.NoError(t, json.Unmarshal(readFile(t, "dashboards/grafana/dashboards/overview.json"), &board))
	cell := regexp.MustCompile(`\$\{__data\.fields\.(\w+):(percentencode|doublequote)}`)
	for _, p := range board.Panels {
		if p.Title != title {
			continue
		}
		rows := s.query(t, variables(job).Replace(p.Targets[0].Expr))
		for _, link := range p.FieldConfig.Defaults.Links {
			if search, ok := strings.CutPrefix(link.URL, "${jaeger:raw}"); ok && len(rows) > 0 {
				links = append(links, s.jaeger+cell.ReplaceAllStringFunc(search, func(use string) string {
					m := cell.FindStringSubmatch(use)
					value := rows[0].Metric[m[1]]
					if m[2] == "doublequote" {
						value = strconv.Quote(value)
					}
					return url.QueryEscape(value)
				}))
			}
		}
		return links
	}
	require.Fail(t, "no such panel", title)
	return nil
}
