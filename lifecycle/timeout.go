package lifecycle

import (
	"context"
	"fmt"
	"time"
)

// timeout is the context of a command with a Timeout. Its deadline is lifted when
// the command returns in time, since what the command has opened with it must
// stay usable for the whole run.
type timeout struct {
	follower
	parent    context.Context
	deadline  time.Time
	cause     error
	stopTimer context.CancelFunc
}

func startTimeout(parent context.Context, d time.Duration) *timeout {
	t := &timeout{parent: parent, deadline: time.Now().Add(d), cause: &timeoutError{d}}
	var timer context.Context
	timer, t.stopTimer = context.WithDeadlineCause(parent, t.deadline, t.cause)
	t.start(parent, timer)
	return t
}

// stop lifts the deadline unless it has passed. late reports that it has, and
// expired that nothing else had ended the context before. t may be nil.
func (t *timeout) stop() (late, expired bool) {
	if t == nil {
		return false, false
	}
	defer t.stopTimer()
	// The clock decides, because a dialer that was given the deadline may give up a
	// moment before the timer fires.
	if late = !time.Now().Before(t.deadline); late {
		t.end(context.DeadlineExceeded, t.cause)
	} else {
		t.follow(t.parent)
	}
	expired = context.Cause(t) == t.cause //nolint:errorlint // This very timeout, and not a sibling's.
	return late || expired, expired
}

type timeoutError struct{ limit time.Duration }

func (e *timeoutError) Error() string { return fmt.Sprintf("timed out after %v", e.limit) }
func (*timeoutError) Unwrap() error   { return context.DeadlineExceeded }
