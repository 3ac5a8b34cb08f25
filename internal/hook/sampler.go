package hook

import (
	"context"
	"time"

	"github.com/stageline/stageline/internal/evidence"
)

// Labeler marks the goroutines of one line's commands, so that package stacks finds
// them in a profile. Both methods are called on the command's goroutine.
type Labeler interface {
	// Label marks the goroutine and returns the command's context. run is the id of
	// the line's span in hex, and stage and command are positions in the line's plan.
	Label(ctx context.Context, run string, stage, command int) context.Context
	// Unlabel is given the context that Label was given.
	Unlabel(ctx context.Context)
}

// Command is a command that has been labelled. Its methods may be called from any
// goroutine, also after it has ended.
type Command interface {
	// Labels returns what Label was given.
	Labels() (run string, stage, command int)
	Progress() Progress
	// Samples returns the command's samples. They are nil until create has been true.
	Samples(create bool) *evidence.Log
	// Outer returns the command inside which this one's run began, or nil.
	Outer() Command
}

// Progress is how far a command has come.
type Progress struct {
	// At is measured from the start of the run. Age and StageAge are how long the
	// command and its stage have run, less the command's waits for the client.
	At, Age, StageAge time.Duration
	// Budget is the stage's. It is zero if there is none, or the answer is a stream.
	Budget time.Duration
	// Paused means that the command is waiting for its client.
	Paused bool
}
