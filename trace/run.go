package trace

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/hook"
	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/lifecycle"
)

// phase is how far a run has come. The spans of a phase are ended together.
type phase uint8

const (
	phaseLine  phase = iota
	phaseClear       // clear and the clean-ups
	phaseEnded
)

// runTracer follows one run, and implements [hook.Tracer]. It is never pooled,
// because a goroutine that the run leaves behind can reach it through its context.
type runTracer struct {
	*lineTracer
	rec *lifecycle.Record

	// parent is the context that the line's span is started in.
	parent context.Context
	// spanContext is that of the line's span, as callees see it.
	spanContext oteltrace.SpanContext
	request     *lifecycle.Request // nil unless the line's span stands for it
	userAgent   string
	link        *[1]oteltrace.Link   // to a caller that is not the parent
	resultAttrs []attribute.KeyValue // those of the call's result

	ticket *replay.Ticket // nil unless the run was dropped and is to be kept

	line     part
	commands []part
	steps    []*step
	cleanup  *part
	handler  [1]part // the memory of commands, in the many runs that have no other

	// mu guards collected, each part's content, and changes of the phase.
	mu        sync.Mutex
	collected *collection
	nowIn     atomic.Uint32

	live      bool // whether the provider's spans start with their parts
	untraced  bool // whether the provider makes no spans at all
	lineEnded bool

	made *providerState // nil unless the provider makes the run's spans
}

type step struct {
	part
	// under is the span of another library that the step began in, if there is one.
	under oteltrace.SpanID
}

func (l *lineTracer) start(ctx context.Context, rec *lifecycle.Record, req *lifecycle.Request) (context.Context, hook.Tracer) {
	t := &runTracer{lineTracer: l, rec: rec, parent: ctx}
	if req != nil {
		t.serve(req)
	}
	t.line.Context, t.line.run = t.parent, t
	if t.commands = t.handler[:]; t.position(len(rec.Stages), 0) > 1 {
		t.commands = make([]part, t.position(len(rec.Stages), 0))
	}

	var sampled bool
	if l.direct != nil {
		sampled = t.startDirect()
	} else {
		sampled = t.startWithProvider()
	}
	t.line.id = t.spanContext.SpanID()
	rec.Trace = lifecycle.TraceRecord{ID: lifecycle.TraceID(t.spanContext.TraceID()), SpanID: t.line.id, Sampled: sampled, Kept: sampled}
	if t.untraced {
		return t.line.Context, t
	}
	return &t.line, t
}

// OwnsSpanID implements [hook.Tracer].
func (t *runTracer) OwnsSpanID() bool { return !t.untraced }

func (t *runTracer) phase() phase { return phase(t.nowIn.Load()) } //nolint:gosec // It holds a phase.

// advance ends the phases before next. Their pending spans take no more changes.
func (t *runTracer) advance(next phase) {
	if t.phase() < next {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.nowIn.Store(uint32(next))
	}
}

// position is where a command's part is.
func (t *runTracer) position(stage, command int) int {
	for i := range stage {
		command += len(t.rec.Stages[i].Commands)
	}
	return command
}

// begin starts p. It leaves the start of a live span to its caller.
func (t *runTracer) begin(ctx context.Context, p *part, kind partKind, index int) {
	p.Context, p.run, p.kind, p.index, p.phase = ctx, t, kind, int32(index), t.phase() //nolint:gosec // A small position.
	if !t.live {
		p.id = newSpanID()
	}
}

// Stage implements [hook.Tracer]. No code runs in a stage itself, so only a live one has a part.
func (t *runTracer) Stage(ctx context.Context, stage int) context.Context {
	if !t.live {
		return ctx
	}
	s, p := &t.rec.Stages[stage], &t.made.stages[stage]
	t.begin(ctx, p, otherPart, 0)
	t.goLive(p, string(s.Stage), t.startingAt(s.Begin)...)
	return p
}

// Command implements [hook.Tracer].
func (t *runTracer) Command(ctx context.Context, stage, command int) context.Context {
	index := t.position(stage, command)
	p := &t.commands[index]
	switch {
	case t.untraced:
		return ctx
	case p.run != nil:
		return p.enter(ctx)
	}
	t.begin(ctx, p, commandPart, index)
	if t.live {
		c := &t.rec.Stages[stage].Commands[command]
		if parent := &t.made.stages[stage]; ctx != context.Context(parent) && parent.live { // a handler has the request's context
			p.Context = oteltrace.ContextWithSpan(ctx, parent.Span)
		}
		t.goLive(p, c.Plan.Name, t.startingAt(c.Begin)...)
	}
	return p
}

// Step implements [hook.Tracer].
func (t *runTracer) Step(ctx context.Context, name string, begin time.Duration) context.Context {
	if t.untraced {
		return ctx
	}
	s := new(step)
	t.begin(ctx, &s.part, stepPart, len(t.steps))
	t.steps = append(t.steps, s)
	if t.live || t.leavesEncodedTrace(ctx) {
		// The shared options belong to the run's goroutine.
		t.goLive(&s.part, name, oteltrace.WithTimestamp(t.rec.Start.Add(begin)))
		return &s.part
	}
	around := oteltrace.SpanFromContext(ctx)
	if _, ours := around.(*pendingSpan); !ours {
		switch sc := around.SpanContext(); {
		case sc.TraceID() != t.spanContext.TraceID():
			return ctx // the command has moved on to another trace, and its calls stay there
		case sc.IsSampled() || around.IsRecording():
			s.under = sc.SpanID()
		}
	}
	return &s.part
}

// Cleanup implements [hook.Tracer].
func (t *runTracer) Cleanup(ctx context.Context, begin time.Duration) context.Context {
	if t.untraced {
		return ctx
	}
	t.cleanup = new(part)
	t.begin(ctx, t.cleanup, otherPart, 0)
	if t.live {
		t.goLive(t.cleanup, cleanupName, t.startingAt(begin)...)
	}
	return t.cleanup
}

// LineEnded implements [hook.Tracer].
func (t *runTracer) LineEnded(attrs []slog.Attr) {
	t.advance(phaseClear)
	trace := &t.rec.Trace
	t.lineEnded, t.resultAttrs, trace.KeepReason = true, appendLogAttrs(nil, "", attrs), keepReason(t.rec)
	if t.line.live && !t.live {
		t.endUnsampledLine()
	}
	if trace.Sampled || trace.KeepReason != "" && t.tryToKeep() {
		t.export(phaseLine)
	}
}

// Ended implements [hook.Tracer].
func (t *runTracer) Ended() {
	t.advance(phaseEnded)
	defer t.releaseCollected()
	trace := &t.rec.Trace
	if trace.KeepReason == "" {
		if trace.KeepReason = keepReason(t.rec); trace.KeepReason != "" && !trace.Sampled && t.tryToKeep() {
			t.export(phaseLine)
		}
	}
	if trace.Kept {
		t.export(phaseClear)
	}
}

func keepReason(rec *lifecycle.Record) lifecycle.KeepReason {
	switch {
	case rec.Failed():
		return lifecycle.KeepFailure
	case rec.ServerFault:
		return lifecycle.KeepStatus5xx
	case rec.OverBudget():
		return lifecycle.KeepBudget
	}
	return ""
}

// tryToKeep reports whether a dropped run may be exported after all.
func (t *runTracer) tryToKeep() bool {
	if t.untraced {
		return false
	}
	trace := &t.rec.Trace
	t.ticket = &replay.Ticket{Allow: t.keep.Allow}
	if t.direct != nil {
		trace.Kept = t.direct.keeps && t.ticket.Admit()
	} else {
		trace.Kept = t.restartLine()
	}
	trace.Refused = t.ticket.Refused()
	return trace.Kept
}

// export hands on the spans of one phase.
func (t *runTracer) export(of phase) {
	switch {
	case of == phaseClear && !t.clearRan():
	case t.direct != nil:
		t.encode(of)
	default:
		t.endWithProvider(of)
	}
	if !t.rec.Trace.Sampled {
		t.replayCollected(of)
	}
}

func (t *runTracer) clearRan() bool {
	if n := len(t.rec.Stages); n > 0 && phaseOf(&t.rec.Stages[n-1]) == phaseClear && t.rec.Stages[n-1].Outcome != lifecycle.OutcomeSkipped {
		return true
	}
	return t.rec.Cleanup.Outcome != lifecycle.OutcomeSkipped
}

func phaseOf(s *lifecycle.StageRecord) phase {
	if s.Stage == lifecycle.StageClear {
		return phaseClear
	}
	return phaseLine
}
