//go:build linux || darwin || freebsd

package stacks

import (
	"time"

	"golang.org/x/sys/unix"
)

// threadTime returns a clock that runs while the calling thread uses a processor.
func threadTime() time.Duration {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t); err != nil {
		return time.Since(processStart)
	}
	return time.Duration(t.Nano())
}
