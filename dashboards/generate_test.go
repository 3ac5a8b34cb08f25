package main

import (
	"bytes"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

const (
	rulesTestFile    = "prometheus/rules_test.yml"
	requestsTestFile = "prometheus/requests_test.yml"
)

func read(t *testing.T, name string) []byte {
	t.Helper()
	content, err := os.ReadFile(name)
	require.NoError(t, err)
	return content
}

// decodeStrictly refuses unknown keys, which Grafana would drop in silence.
func decodeStrictly[T any](content []byte) (T, error) {
	var v T
	dec := yaml.NewDecoder(bytes.NewReader(content))
	dec.KnownFields(true)
	err := dec.Decode(&v)
	return v, err
}

func readYAML[T any](t *testing.T, name string) T {
	t.Helper()
	v, err := decodeStrictly[T](read(t, name))
	require.NoError(t, err, name)
	return v
}

// filesBelow lists the files in dir's subfolders.
func filesBelow(t *testing.T, dir string) []string {
	t.Helper()
	var names []string
	require.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && path.Dir(name) != "." {
			names = append(names, name)
		}
		return err
	}))
	return names
}

func TestCommittedOutputIsCurrent(t *testing.T) {
	fresh := t.TempDir()
	require.NoError(t, run([]string{"-out", fresh}))
	names := filesBelow(t, fresh)
	require.Len(t, names, 5)
	for _, name := range names {
		assert.Equal(t, string(read(t, filepath.Join(fresh, name))), string(read(t, name)), "%s is stale: run `go run .` in dashboards/", name)
	}
	// Grafana loads every file in a folder, so a leftover would be served.
	assert.ElementsMatch(t, append(names, rulesTestFile, requestsTestFile), filesBelow(t, "."), "stray or missing files")
}

func TestOutputDoesNotKnowTheDemo(t *testing.T) {
	files, err := generate(composeSite())
	require.NoError(t, err)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		assert.NotRegexp(t, `(?i)shop|inventory|recommendations`, string(files[name]), name)
	}
}

func TestFlagsFitAnotherSite(t *testing.T) {
	out := t.TempDir()
	require.NoError(t, run([]string{
		"-out", out, "-datasource-uid", "mimir",
		"-grafana-url", "https://example.com/grafana/", "-jaeger-url", "https://example.com/jaeger/",
	}))
	for _, name := range filesBelow(t, out) {
		content := string(read(t, filepath.Join(out, name)))
		assert.NotContains(t, content, "localhost", name)
		assert.Contains(t, content, "https://example.com/jaeger", name)
	}
	assert.Contains(t, string(read(t, filepath.Join(out, rulesFile))), "https://example.com/grafana/d/")
	alerting := string(read(t, filepath.Join(out, grafanaAlertsFile)))
	assert.Contains(t, alerting, "datasourceUid: mimir")
	assert.NotContains(t, alerting, "datasourceUid: prometheus")
}

func TestBadFlagsWriteNothing(t *testing.T) {
	for args, want := range map[string]string{
		"-jaeger-url jaeger:16686":                   "-jaeger-url",
		"-jaeger-url https://example.com/{{x}}":      "-jaeger-url",
		"-grafana-url https://example.com/?orgId=1":  "-grafana-url",
		"-datasource-uid a/b":                        "-datasource-uid",
		"-datasource-uid " + strings.Repeat("x", 41): "-datasource-uid",
		"somewhere": "with -out",
	} {
		out := t.TempDir()
		require.ErrorContains(t, run(append([]string{"-out", out}, strings.Fields(args)...)), want, args)
		assert.Empty(t, filesBelow(t, out), args)
	}
}
