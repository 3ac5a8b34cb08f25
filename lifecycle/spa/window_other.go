//go:build !(js && wasm)

package spa

import (
	"errors"
	"fmt"
)

func openWindow() (window, error) {
	return nil, fmt.Errorf("stageline: spa: Run needs a browser; build with GOOS=js GOARCH=wasm: %w", errors.ErrUnsupported)
}
