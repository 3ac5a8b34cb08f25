package trace

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/fault"
	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/redact"
	"github.com/stageline/stageline/internal/spandata"
	"github.com/stageline/stageline/lifecycle"
)

const (
	keyLine            attribute.Key = "lifecycle.line"
	keyRoute           attribute.Key = "lifecycle.route"
	keyStage           attribute.Key = "lifecycle.stage"
	keyCommand         attribute.Key = "lifecycle.command"
	keyModule          attribute.Key = "lifecycle.module"
	keyStep            attribute.Key = "lifecycle.step"
	keyOutcome         attribute.Key = "lifecycle.outcome"
	keyKeepReason      attribute.Key = "lifecycle.keep_reason"
	keyKept            attribute.Key = "lifecycle.kept"
	keyBudget          attribute.Key = "lifecycle.budget.seconds"
	keyBlockingCommand attribute.Key = "lifecycle.blocking.command"
	keyBlockingModule  attribute.Key = "lifecycle.blocking.module"
	keyBlockingSeconds attribute.Key = "lifecycle.blocking.seconds"
	keyDroppedSteps    attribute.Key = "lifecycle.dropped_steps"
	keyDroppedSpans    attribute.Key = "lifecycle.dropped_spans"
	keyCauseKind       attribute.Key = "lifecycle.cause.kind"
	keyCauseName       attribute.Key = "lifecycle.cause.name"
	keyCauseReason     attribute.Key = "lifecycle.cause.reason"
	keyCauseSeconds    attribute.Key = "lifecycle.cause.seconds"
	keyCauseCount      attribute.Key = "lifecycle.cause.count"

	keyErrorType        attribute.Key = "error.type"
	keyExceptionType    attribute.Key = "exception.type"
	keyExceptionMessage attribute.Key = "exception.message"
	keyExceptionStack   attribute.Key = "exception.stacktrace"

	cleanupName = "cleanup"
)

// The SDK sets no limit on a value's length, and a collector rejects a whole
// batch that is too large.
const (
	maxText  = 1024
	maxStack = 16 << 10
)

// scratch is memory for the length of one call. Whoever is handed a part of it
// copies what it keeps, so no goroutine of a run can reach it.
type scratch struct {
	span       spandata.Span
	stage      part
	startAttrs [8]attribute.KeyValue
	options    [4]oteltrace.SpanStartOption
	encoder    spandata.Encoder
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

func borrow() *scratch { return scratches.Get().(*scratch) } //nolint:forcetypeassert // All that the pool has.

func (s *scratch) giveBack() {
	const maxPooled = 64 << 10
	if cap(s.encoder.Bytes) <= maxPooled {
		scratches.Put(s)
	}
}

// next begins the description of p's span.
func (s *scratch) next(p *part, parent oteltrace.SpanID, name string, fixed fixedAttrs, timing *lifecycle.Timing) *spandata.Span {
	if !p.id.IsValid() { // it is a stage, or a browser ran it
		p.id = newSpanID()
	}
	d := &s.span
	d.Reset()
	d.ID, d.Parent, d.Name, d.Begin, d.End, d.Added, d.Fixed = p.id, parent, name, timing.Begin, timing.End, p.content, fixed.ok
	if timing.Outcome != lifecycle.OutcomeOK {
		d.Fixed, d.Attrs = fixed.plain, append(d.Attrs, outcomeAttr(timing.Outcome))
	}
	return d
}

// exportedID is the id that children must name. It is not p.id where the span was
// started late by a provider with an id generator of its own.
func (p *part) exportedID() oteltrace.SpanID {
	if p.Span != nil {
		return p.Span.SpanContext().SpanID()
	}
	return p.id
}

// describe says what the spans of one phase are, for the provider and the encoder
// alike. start is called for a span before its children, and end after that with
// the whole of it. A description is valid only during the call.
func (t *runTracer) describe(of phase, room *scratch, start, end func(*part, *spandata.Span)) {
	emit := func(p *part, d *spandata.Span) {
		start(p, d)
		end(p, d)
	}
	rec, line := t.rec, t.line.exportedID()
	for i := range rec.Stages {
		s := &rec.Stages[i]
		if phaseOf(s) != of || s.Outcome == lifecycle.OutcomeSkipped {
			continue
		}
		stage := &room.stage
		if *stage = (part{}); t.live {
			stage = &t.made.stages[i]
		}
		fixed := &t.plan[i]
		start(stage, room.next(stage, line, string(s.Stage), fixed.stage, &s.Timing))
		parent, commands := stage.exportedID(), t.commands[t.position(i, 0):]
		for k := range s.Commands {
			if c := &s.Commands[k]; c.Outcome != lifecycle.OutcomeSkipped {
				d := room.next(&commands[k], parent, c.Plan.Name, fixed.commands[c.Index], &c.Timing)
				emit(&commands[k], t.describeCommand(d, i, k))
			}
		}
		end(stage, t.describeStage(room.next(stage, line, string(s.Stage), fixed.stage, &s.Timing), s))
	}
	for len(t.steps) < len(rec.Steps) { // a browser ran them
		t.steps = append(t.steps, new(step))
	}
	for i := range rec.Steps {
		if phaseOf(&rec.Stages[rec.Steps[i].Stage]) == of {
			emit(&t.steps[i].part, t.describeStep(room, i))
		}
	}
	if of == phaseLine {
		end(&t.line, t.describeLine(room))
	} else if t.cleanup != nil && rec.Cleanup.Outcome != lifecycle.OutcomeSkipped {
		emit(t.cleanup, t.describeCleanup(room.next(t.cleanup, line, cleanupName, t.attrs, &rec.Cleanup)))
	}
}

func outcomeAttr(o lifecycle.Outcome) attribute.KeyValue { return keyOutcome.String(o.String()) }

func (t *runTracer) describeLine(room *scratch) *spandata.Span {
	rec, parent := t.rec, oteltrace.SpanContextFromContext(t.parent)
	d := room.next(&t.line, parent.SpanID(), t.startName(), t.attrs, &rec.Timing)
	d.Kind, d.RemoteParent = t.kind(), parent.IsRemote()
	if t.direct != nil { // a provider has had them since the start
		d.StartAttrs = t.appendStartAttrs(room.startAttrs[:0])
		if t.link != nil {
			d.Links = t.link[:]
		}
	}
	t.describeRequest(d)
	if rec.Trace.KeepReason != "" {
		d.Attrs = append(d.Attrs, keyKeepReason.String(string(rec.Trace.KeepReason)))
	}
	if rec.Trace.Kept && !rec.Trace.Sampled {
		d.Attrs = append(d.Attrs, keyKept.Bool(true))
	}
	if rec.DroppedSteps > 0 {
		d.Attrs = append(d.Attrs, keyDroppedSteps.Int(rec.DroppedSteps))
	}
	if rec.DroppedSpans > 0 {
		d.Attrs = append(d.Attrs, keyDroppedSpans.Int(rec.DroppedSpans))
	}
	if rec.Cause != nil {
		d.Attrs = appendCause(d.Attrs, rec.Cause)
	}

	if !rec.Served {
		markFailed(d, rec.Outcome, nil)
	} else if rec.ServerFault {
		d.Failed, d.Attrs = true, append(d.Attrs, keyErrorType.String(fault.Type(rec)))
	}
	if rec.Outcome.Failed() {
		if e, ok := errors.AsType[*lifecycle.Error](rec.Err); ok && e.Command == "" {
			t.addException(d, e.Err) // no command's span tells of it
		}
	}
	return d
}

func (t *runTracer) describeStage(d *spandata.Span, s *lifecycle.StageRecord) *spandata.Span {
	if s.Budget > 0 {
		d.Attrs = append(d.Attrs, keyBudget.Float64(s.Budget.Seconds()))
	}
	if s.Blocker < len(s.Commands) && s.Commands[s.Blocker].Outcome != lifecycle.OutcomeSkipped {
		blocker := s.Commands[s.Blocker].Plan
		d.Attrs = append(d.Attrs, keyBlockingCommand.String(blocker.Name), keyBlockingSeconds.Float64(s.Blocking.Seconds()))
		if blocker.Module != "" {
			d.Attrs = append(d.Attrs, keyBlockingModule.String(blocker.Module))
		}
	}
	if s.Stage == lifecycle.StageClear && (s.Outcome.Failed() || s.OverBudget()) {
		// The line's span may have ended before this was known.
		d.Attrs = append(d.Attrs, keyKeepReason.String(string(t.rec.Trace.KeepReason)))
	}
	markFailed(d, s.Outcome, nil)
	return d
}

func (t *runTracer) describeCommand(d *spandata.Span, stage, command int) *spandata.Span {
	if cause := t.rec.Cause; cause != nil && cause.Stage == stage && cause.Command == command {
		d.Attrs = appendCause(d.Attrs, cause)
	}
	if c := &t.rec.Stages[stage].Commands[command]; c.Outcome.Failed() {
		markFailed(d, c.Outcome, c.Err)
		t.addException(d, c.Err)
	}
	return d
}

func (t *runTracer) describeStep(room *scratch, i int) *spandata.Span {
	s, p := &t.rec.Steps[i], t.steps[i]
	parent := p.under
	switch {
	case parent.IsValid():
	case s.Parent >= 0:
		parent = t.steps[s.Parent].exportedID()
	default:
		parent = t.commands[t.position(s.Stage, s.Command)].exportedID()
	}
	planned := t.rec.Stages[s.Stage].Commands[s.Command].Index
	d := room.next(&p.part, parent, s.Name, t.plan[s.Stage].commands[planned], &s.Timing)
	d.Attrs = append(d.Attrs, keyStep.String(s.Name))
	markFailed(d, s.Outcome, s.Err)
	return d
}

func (t *runTracer) describeCleanup(d *spandata.Span) *spandata.Span {
	if c := &t.rec.Cleanup; c.Outcome.Failed() {
		err := c.Err
		if e, ok := errors.AsType[*lifecycle.Error](err); ok {
			err = e.Err
		}
		d.Attrs = append(d.Attrs, keyKeepReason.String(string(t.rec.Trace.KeepReason)))
		markFailed(d, c.Outcome, err)
		t.addException(d, err)
	}
	return d
}

func appendCause(attrs []attribute.KeyValue, c *lifecycle.Cause) []attribute.KeyValue {
	attrs = append(attrs, keyCauseKind.String(string(c.Kind)), keyCauseSeconds.Float64(c.Duration.Seconds()))
	attrs = appendText(attrs, keyCauseName, names.Clip(c.Name, names.MaxLen))
	attrs = appendText(attrs, keyCauseReason, c.Reason)
	if c.Count > 0 {
		attrs = append(attrs, keyCauseCount.Int(c.Count))
	}
	attrs = appendText(attrs, "code.function.name", c.Frame.Function)
	attrs = appendText(attrs, "code.file.path", c.Frame.File)
	if c.Frame.Line > 0 {
		attrs = append(attrs, attribute.Int("code.line.number", c.Frame.Line))
	}
	if len(c.Stack) > 0 {
		var stack strings.Builder
		for _, f := range c.Stack {
			fmt.Fprintf(&stack, "%s\n\t%s:%d\n", f.Function, f.File, f.Line)
		}
		attrs = append(attrs, attribute.String("code.stacktrace", names.Clip(stack.String(), maxStack)))
	}
	return attrs
}

// appendText adds a text that may be anything, unless it is empty.
func appendText(attrs []attribute.KeyValue, key attribute.Key, text string) []attribute.KeyValue {
	if text == "" {
		return attrs
	}
	return append(attrs, key.String(names.Clip(text, maxText)))
}

// markFailed leaves a cancellation unmarked: it is no fault of this service.
func markFailed(d *spandata.Span, outcome lifecycle.Outcome, err error) {
	if outcome.Failed() {
		d.Failed, d.Message, d.Attrs = true, message(err), append(d.Attrs, keyErrorType.String(outcome.String()))
	}
}

// addException is span.RecordError with valid, bounded text, and with the stack
// of the panic rather than of this call.
func (t *runTracer) addException(d *spandata.Span, err error) {
	if err == nil {
		return
	}
	attrs := []attribute.KeyValue{keyExceptionType.String(fmt.Sprintf("%T", err)), keyExceptionMessage.String(message(err))}
	if p, ok := errors.AsType[*lifecycle.PanicError](err); ok {
		attrs = append(attrs, keyExceptionStack.String(names.Clip(string(p.Stack), maxStack)))
	}
	d.Events = append(d.Events, spandata.Event{Name: "exception", Time: t.at(d.End), Attrs: attrs})
}

func (t *runTracer) at(offset time.Duration) time.Time { return t.rec.Start.Add(offset) }

func message(err error) string { return names.Clip(redact.Error(err), maxText) }
