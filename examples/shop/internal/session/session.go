// Package session tells visitors apart by a cookie.
package session

import (
	"context"
	"crypto/rand"
	"net/http"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/examples/shop/internal/model"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

const cookieName, idLength = "visitor", 6

// Module sets model.Visitor.
func Module(board *faults.Board) lifecycle.Option {
	load := func(ctx context.Context) error {
		if err := board.Work(ctx, "session", 4*time.Millisecond); err != nil {
			return err
		}
		if c, err := httpline.Request(ctx).Cookie(cookieName); err == nil && len(c.Value) == idLength {
			return model.Visitor.Set(ctx, c.Value)
		}
		id := rand.Text()[:idLength]
		cookie := &http.Cookie{Name: cookieName, Value: id, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode} //nolint:gosec // The demo has no TLS.
		if err := httpline.SetCookie(ctx, cookie); err != nil {
			return err
		}
		return model.Visitor.Set(ctx, id)
	}
	return lifecycle.Module("session",
		lifecycle.On(lifecycle.StageResolveUserDeps, "load", load),
		lifecycle.Contribute(model.Notes, func(ctx context.Context) (string, error) {
			id, err := model.Visitor.Get(ctx)
			return "Visitor " + id, err
		}),
	)
}
