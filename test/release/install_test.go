package release_test

import (
	"bytes"
	"os"
	"regexp"
	"strings"
	"testing"

	"os/exec"
	"path/filepath"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/mod/module"
	modzip "golang.org/x/mod/zip"

	"github.com/stageline/stageline/internal/testkit"
)

const modulePath = "github.com/stageline/stageline"

const program = `package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func main() {
	app, _ := lifecycle.New(lifecycle.On(lifecycle.StageResolveUserDeps, "session", func(context.Context) error { return nil }))
	w := httptest.NewRecorder()
	httpline.Wrap(app, http.NotFoundHandler(), httpline.ServerTiming(func(*http.Request) bool { return true })).
		ServeHTTP(w, httptest.NewRequest("GET", "/", nil))
	fmt.Println(w.Code, w.Header().Get("Server-Timing"))
}
`

func run(t *testing.T, dir string, env []string, name string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "%s %v: %s", name, args, &stderr)
	return strings.TrimSpace(string(out))
}

func write(t *testing.T, path string, data []byte) {
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, data, 0o600))
}

// repository is a new git repository with the checkout's files as they are now.
func repository(t *testing.T) string {
	git, dir := testkit.Tool(t, "git"), t.TempDir()
	for name := range strings.SplitSeq(run(t, testkit.Root(), nil, git, "ls-files", "--cached", "--others", "--exclude-standard"), "\n") {
		if data, err := os.ReadFile(filepath.Join(testkit.Root(), name)); err == nil {
			write(t, filepath.Join(dir, name), data)
		}
	}
	run(t, dir, nil, git, "init", "--initial-branch=main")
	run(t, dir, nil, git, "add", ".")
	run(t, dir, nil, git, "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false", "commit", "--message=test")
	return dir
}

// TestInstall needs no network: other modules come from this machine's module cache.
func TestInstall(t *testing.T) {
	repo, proxy := repository(t), t.TempDir()
	run(t, testkit.Root(), nil, "go", "mod", "download")
	downloads := "file://" + filepath.Join(run(t, ".", nil, "go", "env", "GOMODCACHE"), "cache", "download")

	var zip bytes.Buffer
	require.NoError(t, modzip.CreateFromDir(&zip, module.Version{Path: modulePath, Version: "v0.1.0"}, repo))
	goMod, err := os.ReadFile(filepath.Join(repo, "go.mod"))
	require.NoError(t, err)
	assert.NotContains(t, string(goMod), "replace")
	for ext, data := range map[string][]byte{"zip": zip.Bytes(), "mod": goMod, "info": []byte(`{"Version":"v0.1.0"}`)} {
		write(t, filepath.Join(proxy, modulePath, "@v", "v0.1.0."+ext), data)
	}

	for name, c := range map[string]struct {
		version string
		env     []string
	}{
		"from a git URL": {"main", []string{
			"GOPROXY=" + downloads, "GOPRIVATE=" + modulePath, "GIT_ALLOW_PROTOCOL=file",
			"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + modulePath,
		}},
		"from a module zip": {"v0.1.0", []string{"GOPROXY=file://" + proxy + "," + downloads}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			env := append([]string{"GOMODCACHE=" + t.TempDir(), "GOSUMDB=off", "GOFLAGS=-modcacherw -buildvcs=false -trimpath"}, c.env...)
			write(t, filepath.Join(dir, "main.go"), []byte(program))
			run(t, dir, env, "go", "mod", "init", "example.com/service")
			run(t, dir, env, "go", "get", modulePath+"@"+c.version)
			run(t, dir, env, "go", "build", "-o", "service")
			assert.Regexp(t, `^404 .*resolve_user_deps\.session;dur=`, run(t, dir, nil, filepath.Join(dir, "service")))

			linked := regexp.MustCompile(`(?m)^\tdep\t(\S+)`).FindAllStringSubmatch(run(t, dir, env, "go", "version", "-m", "service"), -1)
			require.Len(t, linked, 2, "neither OpenTelemetry nor Prometheus is linked")
			assert.Equal(t, []string{modulePath, "golang.org/x/sync"}, []string{linked[0][1], linked[1][1]})

			// The README's program builds there too.
			whole, err := os.ReadFile(filepath.Join(repo, "examples", "oneline", "main.go"))
			require.NoError(t, err)
			write(t, filepath.Join(dir, "main.go"), whole)
			run(t, dir, env, "go", "build", "-mod=mod", "-o", "service")
		})
	}
}

func TestImportsPointTowardTheEngine(t *testing.T) {
	for pkg, banned := range map[string]string{
		"./lifecycle":          `^net/http$|^[^/]+\.[^/]+/`,
		"./lifecycle/httpline": `^[^/]+\.[^/]+/`,
		"./stacks":             `opentelemetry`,
		"./trace":              `otel/sdk|prometheus`,
		"./trace/viewer":       `opentelemetry|prometheus`,
		"./metrics":            `opentelemetry`,
	} {
		for dep := range strings.SplitSeq(run(t, testkit.Root(), nil, "go", "list", "-deps", pkg), "\n") {
			if !strings.HasPrefix(dep, modulePath) && (pkg == "./lifecycle" || dep != "golang.org/x/sync/errgroup") {
				assert.NotRegexp(t, banned, dep, pkg)
			}
		}
	}
}

// grpcline is the proof that a transport needs nothing but the public API.
func TestGRPCLineImportsNothingInternal(t *testing.T) {
	assert.NotContains(t, run(t, testkit.Root(), nil, "go", "list", "-f", "{{.Imports}}", "./lifecycle/grpcline"), "/internal/")
}
