//go:build unix && !base

package main

import (
	"context"
	"net/http"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/lifecycle"
)

// startStageline leaves out only the second listener, which would be idle.
func startStageline(ctx context.Context, modules []lifecycle.Option, handler func() http.Handler) (*service, error) {
	s, err := stageline.Start(ctx, stageline.Modules(modules...), stageline.WithoutListener())
	if err != nil {
		return nil, err
	}
	return &service{s.Wrap(handler()), s.Telemetry().Flush, s.Shutdown}, nil
}
