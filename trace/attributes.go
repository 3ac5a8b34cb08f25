package trace

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

const (
	keyLine            attribute.Key = "lifecycle.line"
	keyStage           attribute.Key = "lifecycle.stage"
	keyCommand         attribute.Key = "lifecycle.command"
	keyModule          attribute.Key = "lifecycle.module"
	keyStep            attribute.Key = "lifecycle.step"
	keyOutcome         attribute.Key = "lifecycle.outcome"
	keyKeepReason      attribute.Key = "lifecycle.keep_reason"
	keyBudget          attribute.Key = "lifecycle.budget.seconds"
	keyBlockingCommand attribute.Key = "lifecycle.blocking.command"
	keyBlockingModule  attribute.Key = "lifecycle.blocking.module"
	keyBlockingSeconds attribute.Key = "lifecycle.blocking.seconds"
	keyDroppedSteps    attribute.Key = "lifecycle.dropped_steps"

	keyErrorType attribute.Key = "error.type"
	keyRoute     attribute.Key = "http.route"
)

// The SDK sets no limit on a value's length, and a collector rejects a whole
// batch that is too large.
const (
	maxText  = 1024
	maxStack = 16 << 10
)

// scratch holds arguments for the length of one call, in which the SDK copies them.
type scratch struct {
	attrs   [12]attribute.KeyValue
	options [4]oteltrace.SpanStartOption
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

func borrow() *scratch       { return scratches.Get().(*scratch) } //nolint:forcetypeassert // All that the pool has.
func (s *scratch) giveBack() { scratches.Put(s) }

func outcomeAttr(o lifecycle.Outcome) attribute.KeyValue { return keyOutcome.String(o.String()) }

func (t *runTracer) describeLine(span oteltrace.Span) {
	rec, room := t.rec, borrow()
	defer room.giveBack()
	attrs := append(room.attrs[:0], t.attr, outcomeAttr(rec.Outcome))
	if rec.Route != "" {
		attrs = append(attrs, keyRoute.String(rec.Route))
	}
	if rec.Trace.KeepReason != "" {
		attrs = append(attrs, keyKeepReason.String(string(rec.Trace.KeepReason)))
	}
	if rec.DroppedSteps > 0 {
		attrs = append(attrs, keyDroppedSteps.Int(rec.DroppedSteps))
	}
	if t.request != nil {
		attrs = t.appendServerAttrs(attrs)
		if rec.Route != "" {
			span.SetName(methodName(rec.HTTP.Method) + " " + rec.Route)
		}
	}
	span.SetAttributes(attrs...)

	if t.request != nil && rec.HTTP.Status >= http.StatusInternalServerError {
		span.SetAttributes(keyErrorType.String(strconv.Itoa(rec.HTTP.Status)))
		span.SetStatus(codes.Error, "")
	} else {
		markFailed(span, rec.Outcome, "")
	}
	t.recordError(span, rec.CleanupErr, rec.End) // known only to a run that is replayed for it
	if rec.Outcome.Failed() {
		if e, ok := errors.AsType[*lifecycle.Error](rec.Err); ok && e.Command == "" {
			t.recordError(span, e.Err, rec.End) // no command's span tells of it
		}
	}
}

func (t *runTracer) describeStage(span oteltrace.Span, i int, s *lifecycle.StageRecord) {
	room := borrow()
	defer room.giveBack()
	attrs := append(append(room.attrs[:0], t.stages[i].stage...), outcomeAttr(s.Outcome))
	if s.Budget > 0 {
		attrs = append(attrs, keyBudget.Float64(s.Budget.Seconds()))
	}
	if s.Blocker < len(s.Commands) && s.Commands[s.Blocker].Outcome != lifecycle.OutcomeSkipped {
		blocker := s.Commands[s.Blocker].Plan
		attrs = append(attrs, keyBlockingCommand.String(blocker.Name), keyBlockingSeconds.Float64(s.Blocking.Seconds()))
		if blocker.Module != "" {
			attrs = append(attrs, keyBlockingModule.String(blocker.Module))
		}
	}
	if s.Stage == lifecycle.StageClear && (s.Outcome.Failed() || s.OverBudget()) {
		// The line's span may have ended before this was known.
		attrs = append(attrs, keyKeepReason.String(string(t.rec.Trace.KeepReason)))
	}
	span.SetAttributes(attrs...)
	markFailed(span, s.Outcome, "")
}

func (t *runTracer) describeCommand(span oteltrace.Span, stage int, c *lifecycle.CommandRecord) {
	attrs := t.stages[stage].commands[c.Index]
	if c.Outcome != lifecycle.OutcomeOK {
		fixed := len(attrs) - 1
		attrs = append(attrs[:fixed:fixed], outcomeAttr(c.Outcome))
	}
	span.SetAttributes(attrs...)
	if c.Outcome.Failed() {
		markFailed(span, c.Outcome, message(c.Err))
		t.recordError(span, c.Err, c.End)
	}
}

func (t *runTracer) describeStep(span oteltrace.Span, s *lifecycle.StepRecord) {
	attrs := t.stages[s.Stage].commands[t.rec.Stages[s.Stage].Commands[s.Command].Index]
	fixed := len(attrs) - 1
	span.SetAttributes(append(attrs[:fixed:fixed], keyStep.String(s.Name), outcomeAttr(s.Outcome))...)
	if s.Outcome.Failed() {
		markFailed(span, s.Outcome, message(s.Err))
	}
}

// markFailed leaves a cancellation unmarked: it is no fault of this service.
func markFailed(span oteltrace.Span, outcome lifecycle.Outcome, description string) {
	if outcome.Failed() {
		span.SetAttributes(keyErrorType.String(outcome.String()))
		span.SetStatus(codes.Error, description)
	}
}

// recordError is span.RecordError with valid, bounded text, and with the stack
// of the panic rather than of this call.
func (t *runTracer) recordError(span oteltrace.Span, err error, at time.Duration) {
	if err == nil {
		return
	}
	attrs := []attribute.KeyValue{
		attribute.String("exception.type", fmt.Sprintf("%T", err)),
		attribute.String("exception.message", message(err)),
	}
	if p, ok := errors.AsType[*lifecycle.PanicError](err); ok {
		attrs = append(attrs, attribute.String("exception.stacktrace", names.Clip(string(p.Stack), maxStack)))
	}
	span.AddEvent("exception", oteltrace.WithAttributes(attrs...), oteltrace.WithTimestamp(t.rec.Start.Add(at)))
}

// message goes through fmt, which survives an Error method that panics.
func message(err error) string {
	if err == nil {
		return ""
	}
	return names.Clip(fmt.Sprint(err), maxText)
}
