package testkit

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Root is the checkout's top folder.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Build compiles a program of the root module, such as "./examples/shop".
func Build(t testing.TB, pkg string) string {
	t.Helper()
	binary := filepath.Join(t.TempDir(), filepath.Base(pkg))
	cmd := exec.CommandContext(t.Context(), "go", "build", "-o", binary, pkg) //nolint:gosec // Our own packages.
	cmd.Dir = Root()
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return binary
}

// Process is a program that a test started.
type Process struct {
	// Output has both its standard output and its standard error.
	Output Buffer

	t    testing.TB
	cmd  *exec.Cmd
	done chan struct{}
}

// Start runs a program in the checkout's top folder until the test ends. It gets
// env, as "NAME=value", in place of the machine's OTEL_* variables.
func Start(t testing.TB, env []string, program string, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, cmd: exec.Command(program, args...), done: make(chan struct{})} //nolint:gosec // Our own programs.
	p.cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OTEL_") }), env...)
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr, p.cmd.WaitDelay = Root(), &p.Output, &p.Output, time.Second
	require.NoError(t, p.cmd.Start())
	go func() {
		defer close(p.done)
		_ = p.cmd.Wait()
	}()
	t.Cleanup(func() {
		_ = p.cmd.Process.Kill()
		<-p.done
		if out := p.Output.String(); t.Failed() {
			t.Logf("the last output of %s:\n%s", filepath.Base(program), out[max(0, len(out)-4000):])
		}
	})
	return p
}

// Await waits until the output matches pattern, and returns its last group.
func (p *Process) Await(pattern string) string {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	var match []string
	Within(p.t, 5*time.Minute, "output that matches "+pattern, func() bool {
		exited := p.exited()
		match = re.FindStringSubmatch(p.Output.String())
		require.False(p.t, exited && match == nil, "the program ended without printing %s", pattern)
		return match != nil
	})
	return match[len(match)-1]
}

func (p *Process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Signal sends sig.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	require.NoError(p.t, p.cmd.Process.Signal(sig))
}

// Wait returns the exit code.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, "the program to end", p.exited)
	return p.cmd.ProcessState.ExitCode()
}

// StartShop runs the shop on a free port, and returns its URL once it is ready.
func StartShop(t testing.TB, binary string, env []string, args ...string) (*Process, string) {
	t.Helper()
	p := Start(t, env, binary, append([]string{"-addr", "127.0.0.1:0"}, args...)...)
	url := p.Await(`(?m)^ *(?:shop|inventory) +(http://\S+?)/?\n`)
	Eventually(t, "the shop to be ready", func() bool { return Get(t, url+"/readyz").Status == 200 })
	return p, url
}
