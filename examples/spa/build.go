//go:build !js

package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const clientPackage = "github.com/stageline/stageline/examples/spa/internal/client"

// buildClient compiles the browser's program, and returns it with the loader of
// the same Go release. A real application does this when it is built.
func buildClient(ctx context.Context) (wasm, loader []byte, err error) {
	dir, err := os.MkdirTemp("", "stageline-spa-")
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()

	out := filepath.Join(dir, "client.wasm")
	build := exec.CommandContext(ctx, "go", "build", "-o", out, clientPackage) //nolint:gosec // Our own package.
	build.Env, build.Stderr = append(os.Environ(), "GOOS=js", "GOARCH=wasm"), os.Stderr
	if err := build.Run(); err != nil {
		return nil, nil, fmt.Errorf("build the client (run this from the checkout, with go on PATH): %w", err)
	}
	root, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output()
	if err != nil {
		return nil, nil, fmt.Errorf("find GOROOT: %w", err)
	}
	if wasm, err = os.ReadFile(out); err != nil { //nolint:gosec // Built above.
		return nil, nil, err
	}
	loader, err = os.ReadFile(filepath.Join(strings.TrimSpace(string(root)), "lib", "wasm", "wasm_exec.js"))
	return wasm, loader, err
}

func file(contentType string, data []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		_, _ = w.Write(data)
	}
}
