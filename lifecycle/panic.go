package lifecycle

import (
	"fmt"
	"runtime/debug"
)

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

// Unwrap returns the value if it is an error whose own methods do not panic.
func (p *PanicError) Unwrap() error {
	if err, ok := p.Value.(error); ok && tryMethods(err) == nil {
		return err
	}
	return nil
}

func newPanicError(recovered any) *PanicError {
	return &PanicError{Value: recovered, Stack: debug.Stack()}
}

// protect calls fn, and returns its panic.
func protect(fn func()) (p *PanicError) {
	returned := false
	defer func() {
		if !returned {
			p = newPanicError(recover())
		}
	}()
	fn()
	returned = true
	return nil
}
