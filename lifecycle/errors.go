package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"
)

var (
	// ErrNoRun means that a context belongs to no run, or to one that has ended.
	ErrNoRun = errors.New("no run is under way")
	// ErrNoValue means that a token was neither set nor provided.
	ErrNoValue = errors.New("nothing has set or provided it")
)

// Error says where a run failed. Stage and Command are empty where there is
// none to blame, as for a run that was cancelled before it began.
type Error struct {
	Line    Line
	Stage   Stage
	Module  string
	Command string
	Outcome Outcome
	// Err is the root cause. After a panic it is, or wraps, a [*PanicError].
	Err error
}

// Error names the place and the cause. After a panic it ends with the stack.
func (e *Error) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "stageline: line %q", e.Line)
	for _, part := range [][2]string{{"stage", string(e.Stage)}, {"module", e.Module}, {"command", e.Command}} {
		if part[1] != "" {
			fmt.Fprintf(&b, ", %s %q", part[0], part[1])
		}
	}
	fmt.Fprintf(&b, ": %v", e.Err)
	if e.Outcome == OutcomePanic {
		if p, ok := errors.AsType[*PanicError](e.Err); ok {
			fmt.Fprintf(&b, "\n\n%s", p.Stack)
		}
	}
	return b.String()
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

// PanicError is a panic, or a call of runtime.Goexit, as an error.
type PanicError struct {
	// Value is what was given to panic, and nil for runtime.Goexit.
	Value any
	// Stack is that of the goroutine when it happened.
	Stack []byte
}

// Error gives the value, without the stack.
func (p *PanicError) Error() string {
	if p.Value == nil {
		return "runtime.Goexit was called"
	}
	return fmt.Sprintf("panic: %v", p.Value)
}

// Unwrap returns the value if it is an error.
func (p *PanicError) Unwrap() error {
	err, _ := p.Value.(error)
	return err
}

func newPanicError(recovered any) *PanicError {
	return &PanicError{Value: recovered, Stack: debug.Stack()}
}

// protect calls fn, and returns its panic as an error.
func protect(fn func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = newPanicError(v)
		}
	}()
	return fn()
}

// interruption returns why ctx ended, or nil while it is live. The error
// matches both the context's error and its cause.
func interruption(ctx context.Context) (Outcome, error) {
	err := ctx.Err()
	if err == nil {
		return OutcomeOK, nil
	}
	outcome, cause := OutcomeCanceled, context.Cause(ctx)
	// A context derived from one with a Timeout tells of it only through its cause.
	if _, expired := cause.(timeoutError); expired || errors.Is(err, context.DeadlineExceeded) { //nolint:errorlint // Not a sibling's.
		outcome = OutcomeTimeout
	}
	if sibling, ok := cause.(*Error); ok && sibling.Command != "" { //nolint:errorlint // Only the cause that fail gave.
		// Not wrapped: the sibling's panic or deadline is not this command's.
		return outcome, fmt.Errorf("%w: command %q failed", err, sibling.Command)
	}
	if errors.Is(cause, err) {
		return outcome, cause
	}
	return outcome, fmt.Errorf("%w: %w", err, cause)
}

// logFailure is for failures that have no caller to go to.
func logFailure(ctx context.Context, msg string, err error, id TraceID) {
	attrs := []slog.Attr{slog.String("error", err.Error())}
	if id != (TraceID{}) {
		attrs = append(attrs, slog.String("trace_id", id.String()))
	}
	slog.LogAttrs(ctx, slog.LevelError, msg, attrs...)
}

// join is errors.Join that leaves a lone error as it is.
func join(a, b error) error {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	}
	return errors.Join(a, b)
}
