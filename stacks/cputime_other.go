//go:build !(linux || darwin || freebsd)

package stacks

import "time"

// threadTime stands in for a clock of the thread's CPU time. It counts too much on
// a busy machine, which errs on the side of fewer profiles.
func threadTime() time.Duration { return time.Since(processStart) }
