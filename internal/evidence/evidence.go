// Package evidence holds the stack samples of one command, and says what they
// prove. Package stacks takes the samples, and the engine asks for the verdict.
package evidence

import (
	"slices"
	"sync"
	"time"
)

// MaxSamples is the most samples that a [Log] holds.
const MaxSamples = 64

// Origin says whose code a function is.
type Origin uint8

// The origins, from the least to the most worth naming.
const (
	// Runtime is the runtime, the packages that only wait on its behalf, and stageline.
	Runtime Origin = iota
	// Standard is the rest of the standard library.
	Standard
	// Library is any other module.
	Library
	// Application is the program's own code.
	Application
)

// Frame is a line of code.
type Frame struct {
	Function, File string
	Line           int
	Origin         Origin
}

// Kind is what a goroutine was doing. The values are those of lifecycle.CauseKind.
type Kind string

// The kinds that a stack can show.
const (
	Database Kind = "database"
	Pool     Kind = "pool"
	Network  Kind = "network"
	Lock     Kind = "lock"
	Channel  Kind = "channel"
	Sleep    Kind = "sleep"
	System   Kind = "system"
	CPU      Kind = "cpu"
)

// Stack is where a goroutine was. It never changes, so samples may share it.
type Stack struct {
	// Frames has the innermost call first.
	Frames []Frame
	Kind   Kind
}

// Child stands for Count goroutines that a command started and is waiting for.
type Child struct {
	*Stack
	Count int
	// Task is the function that they were started to run.
	Task string
}

// Sample is one look at a command.
type Sample struct {
	// At is measured from the start of the run. Age is the command's own time, which
	// leaves out its waits for the client.
	At, Age time.Duration
	// Own is the command's goroutine, or nil if that was not found.
	Own      *Stack
	Children []Child
	// CallAside means that a goroutine for which the command was not waiting was in
	// a call to another system.
	CallAside bool
	// Serial means that only one goroutine was doing the command's work.
	Serial bool
}

// Log is the samples of one command. It is safe for concurrent use, and a nil Log
// has none.
type Log struct {
	// Due is the age at which the next sample is wanted. Only the sampler uses it.
	Due time.Duration

	mu      sync.Mutex
	samples []Sample
	skipped bool
}

// Add appends a sample. A full log first drops every second one, and Add returns
// how many that were.
func (l *Log) Add(s Sample) (dropped int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n := len(l.samples); n > 0 {
		last := l.samples[n-1]
		if s.Age <= last.Age {
			return 0
		}
		// A command that is stuck keeps one copy of its stack.
		if samePlace(last.Own, s.Own) {
			s.Own = last.Own
		}
	}
	if len(l.samples) == MaxSamples {
		// Readers may hold the old slice.
		kept := make([]Sample, 0, MaxSamples)
		for i := 0; i < MaxSamples; i += 2 {
			kept = append(kept, l.samples[i])
		}
		l.samples, dropped = kept, MaxSamples-len(kept)
	}
	l.samples = append(l.samples, s)
	return dropped
}

// Skip notes that a sample was due, and that there was no CPU time for it.
func (l *Log) Skip() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.skipped = true
}

func (l *Log) read() (samples []Sample, skipped bool) {
	if l == nil {
		return nil, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.samples, l.skipped
}

func samePlace(a, b *Stack) bool {
	return a == b || a != nil && b != nil && slices.Equal(a.Frames, b.Frames)
}
