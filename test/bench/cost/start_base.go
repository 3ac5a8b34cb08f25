//go:build unix && base

package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/stageline/stageline/lifecycle"
)

// startStageline lets this program build against a revision that has no package stageline.
func startStageline(context.Context, []lifecycle.Option, func() http.Handler) (*service, error) {
	return nil, errors.New("a build for another revision has only the own-provider route")
}
