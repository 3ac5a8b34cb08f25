package main

import (
	"net"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

const repoRoot = ".."

// stack is the compose project. Tests reach each file through the mount that a
// container would read it from, so a wrong path on either side fails.
type stack struct {
	t        *testing.T
	services types.Services
}

func loadStack(t *testing.T) stack {
	t.Helper()
	options, err := cli.NewProjectOptions([]string{filepath.Join(repoRoot, "docker-compose.yml")})
	require.NoError(t, err)
	project, err := options.LoadProject(t.Context())
	require.NoError(t, err)
	require.Equal(t, []string{"grafana", "inventory", "jaeger", "prometheus", "shop"}, project.ServiceNames())
	return stack{t, project.Services}
}

func (s stack) flag(service, name string) string {
	s.t.Helper()
	for _, arg := range s.services[service].Command {
		if value, ok := strings.CutPrefix(arg, name+"="); ok {
			return value
		}
	}
	require.Failf(s.t, "missing flag", "%s has no %s", service, name)
	return ""
}

func (s stack) env(service, name string) string {
	s.t.Helper()
	value := s.services[service].Environment[name]
	require.NotNil(s.t, value, "%s has no %s", service, name)
	return *value
}

// mounted returns the file in the checkout that a container sees at a path.
func (s stack) mounted(service, inside string) string {
	s.t.Helper()
	for _, v := range s.services[service].Volumes {
		if inside == v.Target || strings.HasPrefix(inside, v.Target+"/") {
			return filepath.Join(v.Source, strings.TrimPrefix(inside, v.Target))
		}
	}
	require.Failf(s.t, "missing mount", "%s has nothing at %s", service, inside)
	return ""
}

// provisioning returns the one file in a folder of Grafana's provisioning.
func (s stack) provisioning(kind string) string {
	s.t.Helper()
	files, err := filepath.Glob(filepath.Join(s.mounted("grafana", "/etc/grafana/provisioning/"+kind), "*"))
	require.NoError(s.t, err)
	require.Len(s.t, files, 1)
	return files[0]
}

// address is where other containers reach a listener. One on a container's
// loopback would be out of their reach.
func (s stack) address(service, listen string) string {
	s.t.Helper()
	host, port, err := net.SplitHostPort(listen)
	require.NoError(s.t, err)
	assert.Equal(s.t, "0.0.0.0", host, service)
	return net.JoinHostPort(service, port)
}

// browserURL is where the host's browser reaches a service.
func (s stack) browserURL(service string) string {
	s.t.Helper()
	require.Len(s.t, s.services[service].Ports, 1)
	return "http://localhost:" + s.services[service].Ports[0].Published
}

// internalURL is the same port, as other containers reach it.
func (s stack) internalURL(service string) string {
	s.t.Helper()
	require.Len(s.t, s.services[service].Ports, 1)
	return "http://" + service + ":" + strconv.Itoa(int(s.services[service].Ports[0].Target))
}

type prometheusYAML struct {
	Global struct {
		Scrape     string `yaml:"scrape_interval"`
		Evaluation string `yaml:"evaluation_interval"`
		Native     bool   `yaml:"scrape_native_histograms"`
		Classic    bool   `yaml:"always_scrape_classic_histograms"`
	}
	RuleFiles []string `yaml:"rule_files"`
	Jobs      []struct {
		Name   string                       `yaml:"job_name"`
		Static []struct{ Targets []string } `yaml:"static_configs"`
	} `yaml:"scrape_configs"`
}

func (s stack) prometheusFile() string {
	return s.mounted("prometheus", s.flag("prometheus", "--config.file"))
}

func (s stack) jaegerFile() string { return s.mounted("jaeger", s.flag("jaeger", "--config")) }

func assertSameFile(t *testing.T, want, got string) {
	t.Helper()
	want, err := filepath.Abs(want)
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestStackPinsImagesAndStaysOnLoopback(t *testing.T) {
	s := loadStack(t)
	images, ports := map[string]string{}, map[string]string{}
	for name, service := range s.services {
		if service.Build == nil {
			images[name] = service.Image
		}
		for _, port := range service.Ports {
			ports[port.HostIP+":"+port.Published] = s.internalURL(name)
		}
		for _, volume := range service.Volumes {
			// Docker would make an empty folder of a missing source.
			_, err := os.Stat(volume.Source)
			require.NoError(t, err)
			assert.True(t, volume.ReadOnly, volume.Target)
		}
	}
	assert.Equal(t, map[string]string{
		"jaeger": "jaegertracing/jaeger:2.20.0", "prometheus": "prom/prometheus:v3.13.5", "grafana": "grafana/grafana:13.1.0",
	}, images)
	assert.Equal(t, map[string]string{
		"127.0.0.1:8080": "http://shop:8080", "127.0.0.1:3000": "http://grafana:3000",
		"127.0.0.1:16686": "http://jaeger:16686", "127.0.0.1:9090": "http://prometheus:9090",
	}, ports)
}

func TestStackConnectsTheDemo(t *testing.T) {
	s := loadStack(t)
	type listener struct{ Endpoint string }
	var jaeger struct {
		Receivers struct {
			OTLP struct{ Protocols struct{ HTTP listener } }
		}
		Extensions struct {
			Query struct{ HTTP listener } `yaml:"jaeger_query"`
		}
	}
	require.NoError(t, yaml.Unmarshal(read(t, s.jaegerFile()), &jaeger))

	assert.Equal(t, s.internalURL("jaeger"), "http://"+s.address("jaeger", jaeger.Extensions.Query.HTTP.Endpoint))
	assert.Equal(t, s.internalURL("shop"), "http://"+s.address("shop", s.flag("shop", "-addr")))
	assert.Equal(t, "http://"+s.address("inventory", s.flag("inventory", "-addr")), s.flag("shop", "-inventory"))
	assert.Equal(t, s.browserURL("jaeger"), s.flag("shop", "-jaeger"))
	assert.Equal(t, "1", s.env("shop", "OTEL_TRACES_SAMPLER_ARG"))
	for _, name := range []string{"shop", "inventory"} {
		service := s.services[name]
		assert.Equal(t, "http://"+s.address("jaeger", jaeger.Receivers.OTLP.Protocols.HTTP.Endpoint), s.env(name, "OTEL_EXPORTER_OTLP_ENDPOINT"))
		require.NotNil(t, service.StopGracePeriod)
		assert.Greater(t, time.Duration(*service.StopGracePeriod), 25*time.Second)
		assert.Contains(t, string(read(t, filepath.Join(service.Build.Context, service.Build.Dockerfile))), " ./examples/shop\n")
	}
}

func TestStackScrapesEachServiceUnderItsJaegerName(t *testing.T) {
	s := loadStack(t)
	config := readYAML[prometheusYAML](t, s.prometheusFile())
	assert.True(t, config.Global.Native)
	assert.True(t, config.Global.Classic, "every query reads the classic series")
	assert.Equal(t, "5s", config.Global.Evaluation)
	assert.Equal(t, "exemplar-storage", s.flag("prometheus", "--enable-feature"))
	assert.Equal(t, s.browserURL("prometheus"), s.flag("prometheus", "--web.external-url"))
	require.Len(t, config.RuleFiles, 1)
	assertSameFile(t, rulesFile, s.mounted("prometheus", config.RuleFiles[0]))

	want, got := map[string][]string{}, map[string][]string{}
	for _, name := range []string{"shop", "inventory"} {
		want[s.env(name, "OTEL_SERVICE_NAME")] = []string{s.address(name, s.flag(name, "-addr"))}
	}
	for _, job := range config.Jobs {
		for _, static := range job.Static {
			got[job.Name] = append(got[job.Name], static.Targets...)
		}
	}
	assert.Equal(t, want, got)
}

type exemplarLinkYAML struct {
	Name, URL string
	Label     string `yaml:"urlDisplayLabel"`
}

type datasourceYAML struct {
	Name, UID, Type, Access, URL string
	IsDefault                    bool `yaml:"isDefault"`
	JSONData                     struct {
		TimeInterval string             `yaml:"timeInterval"`
		ManageAlerts bool               `yaml:"manageAlerts"`
		Exemplars    []exemplarLinkYAML `yaml:"exemplarTraceIdDestinations"`
	} `yaml:"jsonData"`
}

func TestStackProvisionsDataSources(t *testing.T) {
	s := loadStack(t)
	file := readYAML[struct {
		APIVersion  int `yaml:"apiVersion"`
		Datasources []datasourceYAML
	}](t, s.provisioning("datasources"))
	assert.Equal(t, 1, file.APIVersion)
	byType := map[string]datasourceYAML{}
	for _, source := range file.Datasources {
		byType[source.Type] = source
		assert.Equal(t, s.internalURL(source.Type), source.URL)
		assert.Equal(t, "proxy", source.Access)
		assert.Regexp(t, validUID, source.UID)
	}
	prometheus := byType["prometheus"]
	assert.True(t, prometheus.IsDefault)
	assert.Equal(t, readYAML[prometheusYAML](t, s.prometheusFile()).Global.Scrape, prometheus.JSONData.TimeInterval)
	assert.Equal(t, []exemplarLinkYAML{
		// With one $, Grafana would put an environment variable there.
		{Name: "trace_id", URL: s.browserURL("jaeger") + "/trace/$${__value.raw}", Label: "Open in Jaeger"},
	}, prometheus.JSONData.Exemplars)

	assertSameFile(t, grafanaAlertsFile, s.provisioning("alerting"))
	for title, r := range grafanaRulesByTitle(t) {
		for _, n := range r.Data {
			assert.Contains(t, []string{prometheus.UID, "__expr__"}, n.DatasourceUID, title)
		}
	}
}

func TestStackProvisionsDashboards(t *testing.T) {
	s := loadStack(t)
	file := readYAML[struct {
		APIVersion int `yaml:"apiVersion"`
		Providers  []struct {
			Name, Type, Folder string
			Interval           int  `yaml:"updateIntervalSeconds"`
			AllowUIUpdates     bool `yaml:"allowUiUpdates"`
			Options            struct{ Path string }
		}
	}](t, s.provisioning("dashboards"))
	assert.Equal(t, 1, file.APIVersion)
	require.Len(t, file.Providers, 1)
	provider := file.Providers[0]
	assert.Equal(t, "file", provider.Type)
	assert.Equal(t, grafanaFolder, provider.Folder)
	assertSameFile(t, path.Dir(overviewFile), s.mounted("grafana", provider.Options.Path))
	assertSameFile(t, overviewFile, s.mounted("grafana", s.env("grafana", "GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH")))
	assert.Equal(t, "true", s.env("grafana", "GF_AUTH_ANONYMOUS_ENABLED"))
	assert.Equal(t, "Viewer", s.env("grafana", "GF_AUTH_ANONYMOUS_ORG_ROLE"))
}

func TestGeneratedLinksReachTheStack(t *testing.T) {
	s := loadStack(t)
	servedBy := map[string]string{"": "jaeger", "/search": "jaeger", "/d/" + overviewUID: "grafana", "/d/" + stageUID: "grafana"}
	for _, name := range []string{overviewFile, stageFile, grafanaAlertsFile, rulesFile} {
		links := regexp.MustCompile(`http://[^\s"?\x60]+`).FindAllString(string(read(t, name)), -1)
		require.NotEmpty(t, links, name)
		for _, text := range links {
			link, err := url.Parse(text)
			require.NoError(t, err)
			require.Contains(t, servedBy, link.Path, name)
			assert.Equal(t, s.browserURL(servedBy[link.Path]), "http://"+link.Host, name)
		}
	}
}

func TestPrometheusAcceptsItsConfig(t *testing.T) {
	file := loadStack(t).prometheusFile()
	read(t, file) // so that go test's cache notices a change
	// The rule file's path exists only in the container.
	runTool(t, "promtool", "check", "config", "--syntax-only", file)
}

// Jaeger is a build of the Collector with all the components that both files use.
func TestJaegerAcceptsItsConfigAndTheCollectors(t *testing.T) {
	for _, file := range []string{loadStack(t).jaegerFile(), filepath.Join(repoRoot, "deploy/collector/config.yaml")} {
		read(t, file) // so that go test's cache notices a change
		runTool(t, "jaeger", "validate", "--config", file)
	}
}
