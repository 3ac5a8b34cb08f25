package spa_test

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheBrowserLinksNoHTTPAndNoTelemetry(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), "go", "list", "-deps", ".", "../../examples/spa/internal/client")
	cmd.Env = append(os.Environ(), "GOOS=js", "GOARCH=wasm")
	out, err := cmd.Output()
	require.NoError(t, err)
	packages := strings.Fields(string(out))
	require.Contains(t, packages, "github.com/stageline/stageline/examples/spa/internal/client")
	for _, pkg := range packages {
		assert.NotRegexp(t, `^net/http|opentelemetry|prometheus`, pkg)
	}
}
