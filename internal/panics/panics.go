// Package panics looks at a panic and lets it go on, also a panic(nil).
package panics

import "runtime/debug"

// Watch calls fn. If fn panics or calls runtime.Goexit, Watch tells saw and lets
// that go on. value is nil for Goexit and for panic(nil).
func Watch(fn func(), saw func(value any, stack []byte)) {
	if !returns(fn, saw) {
		// With GODEBUG=panicnil=1, recover has stopped a panic(nil) that looked like Goexit.
		panic(nil)
	}
}

func returns(fn func(), saw func(any, []byte)) (returned bool) {
	defer func() {
		if returned {
			return
		}
		value := recover()
		saw(value, debug.Stack())
		if value != nil {
			// The first panic's frames are still on the stack here, for the server's log.
			panic(value)
		}
	}()
	fn()
	return true
}

// Catch calls fn, and reports whether it panicked with target. Any other panic goes on.
func Catch(target error, fn func()) (caught bool) {
	returned := false
	func() {
		defer func() {
			if returned {
				return
			}
			value := recover()
			if caught = value == any(target); !caught && value != nil {
				panic(value)
			}
		}()
		fn()
		returned = true
	}()
	if !returned && !caught {
		panic(nil) // as in Watch
	}
	return caught
}
