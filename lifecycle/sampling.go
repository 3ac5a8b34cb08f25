package lifecycle

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/internal/evidence"
	"github.com/stageline/stageline/internal/hook"
)

// This file is what package stacks needs of the engine, which itself knows nothing
// of profiles.

// privateHooks has the methods of Hooks that only this module's packages may call.
type privateHooks struct {
	*tracing
	hooks *Hooks
}

// SetLabeler installs the line's labeler, and returns the commands that are running
// at the time of each iteration.
func (p privateHooks) SetLabeler(l hook.Labeler) iter.Seq[hook.Command] {
	h := p.hooks
	h.labeler = l
	h.labelers++
	h.InFlight()
	return func(yield func(hook.Command) bool) {
		for _, call := range h.flights.calls() {
			for k := range call.invocations {
				if inv := &call.invocations[k]; inv.sampling.running.Load() && !yield((*sampledCommand)(inv)) {
					return
				}
			}
		}
	}
}

// runSampling is written before the run is in flight, and never again.
type runSampling struct {
	id    string      // the label that tells the run from all others
	outer *invocation // the command inside which the run began, if any
}

// commandSampling is what the sampler's goroutine reads and writes of a command.
type commandSampling struct {
	running atomic.Bool
	// origin is the time of the run at which the command's age would have been zero.
	origin  atomic.Int64
	samples atomic.Pointer[evidence.Log]
}

// beginSampling is given the caller's context, after the run's trace has begun.
func (call *Call) beginSampling(ctx context.Context) {
	if call.hooks.labeler == nil {
		return
	}
	id := call.rec.Trace.SpanID
	if call.tracer == nil || !call.tracer.OwnsSpanID() {
		binary.BigEndian.PutUint64(id[:], rand.Uint64()) //nolint:gosec // It needs to be unique, not secret.
	}
	var text [2 * len(id)]byte
	hex.Encode(text[:], id[:])
	call.sampling.id = string(text[:])
	if at := Current(ctx); at != nil {
		call.sampling.outer = at.command
	}
}

// label marks this goroutine as the command's until unlabel, which is given the same ctx.
func (inv *invocation) label(ctx context.Context, origin time.Duration) context.Context {
	call := inv.at.call
	if call.hooks.labeler == nil {
		return ctx
	}
	inv.sampling.origin.Store(int64(origin))
	inv.sampling.running.Store(true)
	return call.hooks.labeler.Label(ctx, call.sampling.id, inv.stage, inv.planIndex)
}

func (inv *invocation) unlabel(ctx context.Context) {
	if l := inv.at.call.hooks.labeler; l != nil {
		inv.sampling.running.Store(false)
		l.Unlabel(ctx)
	}
}

// sampledCommand is an invocation as a [hook.Command].
type sampledCommand invocation

func (c *sampledCommand) Labels() (run string, stage, command int) {
	return c.at.call.sampling.id, c.stage, c.planIndex
}

func (c *sampledCommand) Progress() hook.Progress {
	call := c.at.call
	call.mu.Lock()
	defer call.mu.Unlock()
	now := (*invocation)(c).mark(call.elapsed())
	origin := time.Duration(c.sampling.origin.Load())
	p := hook.Progress{At: now.at, Age: mark{at: origin}.until(now, noCut), Paused: c.pauses.open > 0}
	p.StageAge = p.Age
	if place, since := call.position.get(); place == c.stage {
		p.StageAge = mark{at: since}.until(now, noCut)
	}
	if streams := call.answering != nil && origin <= call.cut.at && call.cut != noCut; !streams {
		p.Budget, _ = call.line.stages[c.stage].budgetFor(call.page)
	}
	return p
}

func (c *sampledCommand) Samples(create bool) *evidence.Log {
	if create && c.sampling.samples.Load() == nil {
		c.sampling.samples.Store(new(evidence.Log))
	}
	return c.sampling.samples.Load()
}

func (c *sampledCommand) Outer() hook.Command {
	if outer := c.at.call.sampling.outer; outer != nil {
		return (*sampledCommand)(outer)
	}
	return nil
}
