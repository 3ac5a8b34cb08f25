package lifecycle

import (
	"context"
	"errors"
	"fmt"
)

// neverReturned is an error that no chain holds, so that a search for it visits every link.
type neverReturned struct{}

func (neverReturned) Error() string { return "never returned" }

// tryMethods calls the Unwrap, Is and As methods of err's whole chain, and returns
// the panic of any of them. A nil pointer that is returned as an error usually has one.
func tryMethods(err error) *PanicError {
	return protect(func() {
		_, _ = errors.AsType[neverReturned](err)
		_ = errors.Is(err, neverReturned{})
	})
}

// classify tells from a returned error alone how a piece of work ended. Every
// error of a user's passes through it, and the one that it returns is safe to inspect.
func classify(err error) (Outcome, error) {
	if err == nil {
		return OutcomeOK, nil
	}
	if p := tryMethods(err); p != nil {
		return OutcomePanic, p
	}
	if _, ok := errors.AsType[*PanicError](err); ok {
		return OutcomePanic, err
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return OutcomeTimeout, err
	}
	return OutcomeError, err
}

// blameInterruption returns why ctx ended, if that explains a failure. Drivers
// report a cancellation in words of their own, so it explains every error. It
// explains a panic only if that is a sibling's, passed on as the context's cause.
func blameInterruption(ctx context.Context, outcome Outcome, err error) (Outcome, error) {
	ended, why := interruption(ctx)
	if why == nil || outcome == OutcomePanic && !errors.Is(err, context.Cause(ctx)) {
		return outcome, nil
	}
	return ended, why
}

// interruption returns why ctx ended, or nil while it is live. The error
// matches both the context's error and its cause.
func interruption(ctx context.Context) (Outcome, error) {
	err := ctx.Err()
	if err == nil {
		return OutcomeOK, nil
	}
	outcome, cause := OutcomeCanceled, context.Cause(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		outcome = OutcomeTimeout
	}
	if sibling, ok := cause.(*Error); ok && sibling != nil && sibling.Command != "" { //nolint:errorlint // Only the cause that fail gave.
		// The sibling's error is not wrapped, since its panic or deadline is not this command's.
		return outcome, fmt.Errorf("%w: command %q failed", err, sibling.Command)
	}
	return outcome, withCause(err, cause)
}

// withCause returns an error that matches both a context's error and its cause.
func withCause(err, cause error) error {
	if _, cause = classify(cause); errors.Is(cause, err) {
		return cause
	}
	return fmt.Errorf("%w: %w", err, cause)
}
