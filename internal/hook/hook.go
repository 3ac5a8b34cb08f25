// Package hook holds the contract between the engine and package trace.
package hook

import (
	"context"
	"log/slog"
	"time"
)

// Tracer turns one run into spans. It takes all times from the run's record, and
// addresses its parts by their position there. Step is called from any
// goroutine, one call at a time, and the other methods from the run's own.
type Tracer interface {
	// OwnsSpanID reports whether the record's span id is the run's own. A provider that
	// does nothing passes on the caller's, which several runs may share.
	OwnsSpanID() bool
	Stage(ctx context.Context, stage int) context.Context
	// Command is called a second time for a command whose early answer is sent.
	Command(ctx context.Context, stage, command int) context.Context
	Step(ctx context.Context, name string, begin time.Duration) context.Context
	Cleanup(ctx context.Context, begin time.Duration) context.Context
	// Collect puts other libraries' spans into the record. It is called before the
	// cause is decided: when the line ends, and again after clear.
	Collect()
	// LineEnded and Ended come before the observers' hooks, so that every observer
	// learns whether the trace was kept. attrs are those of the call's result.
	LineEnded(attrs []slog.Attr)
	Ended()
}
