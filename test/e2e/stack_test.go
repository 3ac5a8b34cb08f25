package e2e_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

// stack is the compose file's set-up as plain processes on loopback.
type stack struct {
	jaeger, prometheus string
	// overHTTP and overGRPC sample every request, and sparse one in a hundred.
	overHTTP, overGRPC, sparse string
	// plain is the service in internal/plain.
	plain string
}

func (s *stack) replicas() []string { return []string{s.overHTTP, s.overGRPC, s.sparse} }

func freeAddresses(t *testing.T, n int) (addrs []string) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		defer func() { _ = l.Close() }()
		addrs = append(addrs, l.Addr().String())
	}
	return addrs
}

func readFile(t *testing.T, path string) []byte {
	data, err := os.ReadFile(filepath.Join(testkit.Root(), path))
	require.NoError(t, err)
	return data
}

// localCopy is a committed file with nothing changed but the given pairs.
func localCopy(t *testing.T, path string, pairs ...string) string {
	text := string(readFile(t, path))
	for i := 0; i < len(pairs); i += 2 {
		require.Contains(t, text, pairs[i])
		text = strings.Replace(text, pairs[i], pairs[i+1], 1)
	}
	require.NotContains(t, text, "0.0.0.0")
	name := filepath.Join(t.TempDir(), filepath.Base(path))
	require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
	return name
}

func awaitServer(t *testing.T, url string) {
	testkit.Within(t, 2*time.Minute, url, func() bool {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
		resp, _ := testkit.Try(http.DefaultClient, req)
		return resp.Status == http.StatusOK
	})
}

// buildService compiles a program of this module.
func buildService(t *testing.T, name string) string {
	binary := filepath.Join(t.TempDir(), name)
	out, err := exec.CommandContext(t.Context(), "go", "build", "-o", binary, "./internal/"+name).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return binary
}

func startStack(t *testing.T) *stack {
	jaeger, prometheus, shop := testkit.Tool(t, "jaeger"), testkit.Tool(t, "prometheus"), testkit.Build(t, "./examples/shop")
	plain, troubled := buildService(t, "plain"), buildService(t, "troubled")
	addrs := freeAddresses(t, 8)
	api, queryGRPC, otlpGRPC, otlpHTTP, web := addrs[0], addrs[1], addrs[2], addrs[3], addrs[4]
	s := &stack{jaeger: "http://" + api, prometheus: "http://" + web}

	testkit.Start(t, nil, jaeger, "--config", localCopy(t, "deploy/jaeger/config.yaml",
		"0.0.0.0:16686", api+"\n    grpc:\n      endpoint: "+queryGRPC, "0.0.0.0:4317", otlpGRPC, "0.0.0.0:4318", otlpHTTP,
		"\nservice:\n", "\nservice:\n  telemetry: {metrics: {level: none}}\n"))
	awaitServer(t, s.jaeger+"/api/services")

	env := func(more ...string) []string {
		return append([]string{"OTEL_EXPORTER_OTLP_ENDPOINT=http://" + otlpHTTP, "OTEL_BSP_SCHEDULE_DELAY=200"}, more...)
	}
	_, inventory := testkit.StartShop(t, shop, env(), "-only-inventory")
	replica := func(more ...string) string {
		_, url := testkit.StartShop(t, shop, env(more...), "-inventory", inventory, "-traffic")
		return url
	}
	s.overHTTP = replica()
	s.overGRPC = replica("OTEL_EXPORTER_OTLP_ENDPOINT=http://"+otlpGRPC, "OTEL_EXPORTER_OTLP_PROTOCOL=grpc")
	s.sparse = replica("OTEL_TRACES_SAMPLER=parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG=0.01")

	// job returns the service's entry in Prometheus's configuration.
	job := func(name, metricsAddr, program string, args ...string) string {
		host, port, _ := net.SplitHostPort(metricsAddr)
		testkit.Start(t, env("OTEL_SERVICE_NAME="+name, "OTEL_EXPORTER_PROMETHEUS_HOST="+host, "OTEL_EXPORTER_PROMETHEUS_PORT="+port,
			"OTEL_TRACES_SAMPLER=parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG=0.01"), program, args...)
		return fmt.Sprintf("  - {job_name: %s, static_configs: [{targets: [%q]}]}\n", name, metricsAddr)
	}
	s.plain = "http://" + addrs[5]
	jobs := job("plain", addrs[6], plain, addrs[5]) + job("troubled", addrs[7], troubled)
	awaitServer(t, s.plain)

	targets := func(urls ...string) string { return strings.ReplaceAll(strings.Join(urls, `", "`), "http://", "") }
	testkit.Start(t, nil, prometheus, "--web.listen-address="+web, "--storage.tsdb.path="+t.TempDir(),
		"--enable-feature=exemplar-storage", "--web.enable-otlp-receiver",
		"--config.file="+localCopy(t, "deploy/prometheus/prometheus.yml", "shop:8080", targets(s.replicas()...), "inventory:8081", targets(inventory),
			"scrape_configs:\n", "scrape_configs:\n"+jobs, "/etc/prometheus/rules.yml", filepath.Join(testkit.Root(), "dashboards/prometheus/rules.yml")))
	awaitServer(t, s.prometheus+"/-/ready")

	// This one is not scraped.
	replica("OTEL_SERVICE_NAME=pushed", "OTEL_METRICS_EXPORTER=otlp", "OTEL_METRIC_EXPORT_INTERVAL=5000",
		"OTEL_EXPORTER_OTLP_METRICS_ENDPOINT="+s.prometheus+"/api/v1/otlp/v1/metrics")
	return s
}

func setFault(t *testing.T, fault string, replicas ...string) {
	for _, url := range replicas {
		resp := testkit.Do(t, http.DefaultClient, http.MethodPost, url+"/faults", strings.NewReader("set="+fault),
			"Content-Type", "application/x-www-form-urlencoded")
		require.Equal(t, http.StatusOK, resp.Status)
	}
}

// data fetches one of the two servers' JSON answers, and is zero for a 404.
func data[T any](t *testing.T, url string) T {
	t.Helper()
	var answer struct{ Data T }
	if resp := testkit.Get(t, url); resp.Status != http.StatusNotFound {
		require.Equal(t, http.StatusOK, resp.Status, "%s: %s", url, resp.Body)
		require.NoError(t, json.Unmarshal([]byte(resp.Body), &answer))
	}
	return answer.Data
}

type jaegerTrace struct {
	TraceID string
	Spans   []struct {
		SpanID, OperationName, ProcessID string
		Duration                         int64
		References                       []struct{ SpanID string }
		Tags                             []struct {
			Key   string
			Value json.RawMessage
		}
	}
	Processes map[string]struct{ ServiceName string }
}

// trace asks the API that Grafana's data source uses. Spans are named "service: name".
func (s *stack) trace(t *testing.T, id string) (spans testkit.Spans) {
	for _, trace := range data[[]jaegerTrace](t, s.jaeger+"/api/traces/"+id) {
		for _, span := range trace.Spans {
			got := testkit.Span{
				Name: trace.Processes[span.ProcessID].ServiceName + ": " + span.OperationName, ID: span.SpanID,
				Duration: time.Duration(span.Duration) * time.Microsecond,
			}
			got.Attrs = map[string]string{}
			for _, tag := range span.Tags {
				got.Attrs[tag.Key] = strings.Trim(string(tag.Value), `"`)
			}
			if len(span.References) > 0 {
				got.Parent = span.References[0].SpanID
			}
			spans = append(spans, got)
		}
	}
	return spans
}

type alert struct {
	Labels, Annotations map[string]string
	State               string
}

func (s *stack) firing(t *testing.T, job string) []alert {
	alerts := data[struct{ Alerts []alert }](t, s.prometheus+"/api/v1/alerts").Alerts
	return slices.DeleteFunc(alerts, func(a alert) bool { return a.State != "firing" || a.Labels["job"] != job })
}

func (s *stack) awaitAlert(t *testing.T, job, name string) (found alert) {
	testkit.Within(t, 4*time.Minute, name, func() bool {
		for _, found = range s.firing(t, job) {
			if found.Labels["alertname"] == name {
				return true
			}
		}
		return false
	})
	t.Logf("%s: %s", found.Annotations["summary"], found.Annotations["description"])
	return found
}

// search returns a trace that a link finds. Jaeger's search page passes
// the link's parameters on to its API.
func (s *stack) search(t *testing.T, link string) testkit.Spans {
	address, err := url.Parse(link)
	require.NoError(t, err)
	found := data[[]jaegerTrace](t, s.jaeger+"/api/traces?"+address.RawQuery)
	require.NotEmpty(t, found, link)
	// The newest may still be arriving.
	return s.trace(t, found[len(found)/2].TraceID)
}

type sample struct {
	Metric map[string]string
	Value  [2]json.RawMessage
}

func (s *stack) query(t *testing.T, query string) []sample {
	return data[struct{ Result []sample }](t, s.prometheus+"/api/v1/query?query="+url.QueryEscape(query)).Result
}

// hasData reports whether a query gives a number; NaN draws nothing.
func (s *stack) hasData(t *testing.T, query string) bool {
	return slices.ContainsFunc(s.query(t, query), func(one sample) bool { return string(one.Value[1]) != `"NaN"` })
}
