// Package audit writes an entry for each request, after it has been answered.
package audit

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/lifecycle"
)

// Module counts the entries, and logs their number at close.
func Module(board *faults.Board) lifecycle.Option {
	var entries atomic.Int64
	return lifecycle.Module("audit",
		lifecycle.On(lifecycle.StageClear, "write", func(ctx context.Context) error {
			err := board.Work(ctx, "audit", 15*time.Millisecond)
			if err == nil {
				entries.Add(1)
			}
			return err
		}),
		lifecycle.On(lifecycle.StageClose, "flush", func(ctx context.Context) error {
			slog.InfoContext(ctx, "audit log closed", "entries", entries.Load())
			return nil
		}),
	)
}
