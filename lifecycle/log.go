package lifecycle

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/redact"
)

// logFailure is for failures that have no caller to go to.
func logFailure(ctx context.Context, msg string, err error, id TraceID) {
	attrs := []slog.Attr{slog.String("error", redact.Error(err))}
	if id != (TraceID{}) {
		attrs = append(attrs, slog.String("trace_id", id.String()))
	}
	// The log's handler is the program's code, and this may be a goroutine of ours.
	_ = protect(func() { slog.LogAttrs(ctx, slog.LevelError, msg, attrs...) })
}

// logLimit lets one line a minute through, for a fault that every run meets.
type logLimit struct{ last atomic.Int64 }

func (l *logLimit) allow() bool {
	now, last := time.Now().Unix(), l.last.Load()
	return now-last >= 60 && l.last.CompareAndSwap(last, now)
}
