package lifecycle

import (
	"errors"
	"fmt"
	"strings"

	"github.com/stageline/stageline/internal/redact"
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

// Error names the place and the cause, without the query or the credentials of
// any URL in it. After a panic it ends with the stack.
func (e *Error) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "stageline: line %q", e.Line)
	for _, part := range [][2]string{{"stage", string(e.Stage)}, {"module", e.Module}, {"command", e.Command}} {
		if part[1] != "" {
			fmt.Fprintf(&b, ", %s %q", part[0], part[1])
		}
	}
	fmt.Fprintf(&b, ": %s", redact.Text(fmt.Sprint(e.Err)))
	if e.Outcome == OutcomePanic {
		if p, ok := errors.AsType[*PanicError](e.Err); ok {
			fmt.Fprintf(&b, "\n\n%s", p.Stack)
		}
	}
	return b.String()
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }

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
