package lifecycle

import (
	"fmt"
	"path"
	"time"
)

// CauseKind says what a slow run spent its time on. Its values are label values.
type CauseKind string

// The kinds of cause. The first two come from other libraries' spans, the next
// eight from samples of the run's stacks.
const (
	// CauseCall is one call to another system.
	CauseCall CauseKind = "call"
	// CauseRepeatedCall is five or more calls with one summary.
	CauseRepeatedCall CauseKind = "repeated_call"
	// CauseDatabase is a wait beneath database/sql or pgx.
	CauseDatabase CauseKind = "database"
	// CausePool is the wait for one of their connections.
	CausePool CauseKind = "pool"
	// CauseNetwork is a wait for a socket, or for an HTTP or gRPC server's answer.
	CauseNetwork CauseKind = "network"
	// CauseLock is a wait for a mutex or the like.
	CauseLock CauseKind = "lock"
	// CauseChannel is a wait for a channel.
	CauseChannel CauseKind = "channel"
	// CauseSleep is time.Sleep.
	CauseSleep CauseKind = "sleep"
	// CauseSystem is a system call, or a call into C.
	CauseSystem CauseKind = "system"
	// CauseCPU is running, or waiting for a processor.
	CauseCPU CauseKind = "cpu"
	// CauseStep is the own time of a [Step], where stacks name nothing.
	CauseStep CauseKind = "step"
	// CauseUnknown means that the evidence covers too little of the time.
	CauseUnknown CauseKind = "unknown"
)

// Cause says why a run broke a budget.
type Cause struct {
	Kind CauseKind
	// Name is the summary of a call, a function or a step. It is empty for
	// [CauseUnknown], where Reason says what was lacking.
	Name, Reason string
	// Duration is the time that the cause accounts for.
	Duration time.Duration
	// Count is the number of calls, and zero for the other kinds. Where the record
	// has DroppedSpans, there may have been more.
	Count int
	// Stage and Command lead to the blamed command, as in [StepRecord].
	Stage, Command int
	// Frame is the line of code to look at, and zero where none is known. An unknown
	// cause has one if a function holds the time, but no one kind of work.
	Frame Frame
	// Stack is a sample that passes through Frame, with the innermost call first.
	Stack []Frame

	moreCalls bool // whether calls may have gone uncounted
}

// Frame is a line of code.
type Frame struct {
	// Function has its package's whole path, as runtime.Frame has it.
	Function string
	File     string
	Line     int
}

// String returns a phrase such as "3.7 s waiting for the database in
// storage.fetch (entries.go:358)".
func (c *Cause) String() string {
	took := fmt.Sprintf("%.1f s", c.Duration.Seconds())
	if c.Duration < time.Second {
		took = fmt.Sprintf("%d ms", c.Duration.Milliseconds())
	}
	var where string
	if c.Frame.Function != "" {
		where = fmt.Sprintf(" in %s (%s:%d)", path.Base(c.Frame.Function), path.Base(c.Frame.File), c.Frame.Line)
	}
	switch c.Kind {
	case CauseUnknown:
		return "cause unknown: " + c.Reason + where
	case CauseCall:
		return fmt.Sprintf("%s waiting for %s%s", took, c.Name, where)
	case CauseRepeatedCall:
		if c.moreCalls {
			return fmt.Sprintf("%s waiting for at least %d calls of %s%s", took, c.Count, c.Name, where)
		}
		return fmt.Sprintf("%s waiting for %d calls of %s%s", took, c.Count, c.Name, where)
	case CauseStep:
		return fmt.Sprintf("%s in step %s", took, c.Name)
	}
	return took + " " + activities[c.Kind] + where
}

var activities = map[CauseKind]string{
	CauseDatabase: "waiting for the database",
	CausePool:     "waiting for a database connection",
	CauseNetwork:  "waiting for the network",
	CauseLock:     "waiting for a lock",
	CauseChannel:  "waiting for a channel",
	CauseSleep:    "sleeping",
	CauseSystem:   "waiting for the operating system",
	CauseCPU:      "computing",
}
