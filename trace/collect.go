package trace

import (
	"cmp"
	"database/sql/driver"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/summary"
	"github.com/stageline/stageline/lifecycle"
)

// A run holds other libraries' spans until it ends. The limits on their size keep
// bulk statements, and many long runs such as websockets, from filling the heap.
const (
	maxSpans = 1000 // in one run
	ownSpans = 32   // that a run may hold whatever their size, and whatever other runs hold

	maxRunKiB    = 10_000 // of the spans beyond those, in one run
	maxSharedKiB = 50_000 // the same, in all the runs of an Observer
)

// collection is the spans that other libraries have started inside a run.
type collection struct {
	spans   []collectedSpan
	dropped int
	kiB     int64 // the size of the spans beyond ownSpans
	// recorded is how many of spans have been considered for the record.
	recorded int
	first    [8]collectedSpan // the memory of spans, at first
}

type collectedSpan struct {
	replay.Span
	in       *part
	late     bool // whether it began after its part's phase, as the commit of a transaction may
	replayed bool
}

// hasRoom counts a span as dropped if it returns false. The run's mutex is held.
func (t *runTracer) hasRoom() bool {
	if t.collected == nil {
		t.collected = new(collection)
		t.collected.spans = t.collected.first[:0]
	}
	c := t.collected
	if n := len(c.spans); n >= maxSpans || n >= ownSpans && (c.kiB >= maxRunKiB || t.sharedKiB.Load() >= maxSharedKiB) {
		c.dropped++
		return false
	}
	return true
}

// kiBOf estimates the memory of a span that has just started.
func kiBOf(s replay.Span) int64 {
	text := len(s.Name())
	for _, attr := range s.Attributes() {
		if attr.Value.Type() == attribute.STRING {
			text += len(attr.Value.AsString())
		}
	}
	return 1 + int64(text>>10)
}

// Wants implements [replay.Collector].
func (p *part) Wants(id oteltrace.TraceID) bool {
	t := p.run
	t.mu.Lock()
	defer t.mu.Unlock()
	return id == t.spanContext.TraceID() && t.phase() != phaseEnded && t.hasRoom()
}

// Collect implements [replay.Collector].
func (p *part) Collect(s replay.Span) {
	t, id := p.run, s.SpanContext().TraceID()
	t.mu.Lock()
	defer t.mu.Unlock()
	if id != t.spanContext.TraceID() || t.phase() == phaseEnded || !t.hasRoom() {
		return
	}
	c := t.collected
	if c.spans = append(c.spans, collectedSpan{Span: s, in: p, late: t.phase() != p.phase}); len(c.spans) > ownSpans {
		size := kiBOf(s)
		c.kiB += size
		t.sharedKiB.Add(size)
	}
}

// releaseCollected lets go of the spans, which a goroutine left behind would keep alive.
func (t *runTracer) releaseCollected() {
	// Since the run's last phase ended, other goroutines no longer look at collected.
	if c := t.collected; c != nil {
		if c.kiB > 0 {
			t.sharedKiB.Add(-c.kiB)
		}
		t.collected = nil
	}
}

// snapshot returns the spans so far. Other goroutines only append to them.
func (t *runTracer) snapshot() (c *collection, spans []collectedSpan, dropped int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c = t.collected; c == nil {
		return nil, nil, 0
	}
	return c, c.spans, c.dropped
}

// Collect implements [hook.Tracer].
func (t *runTracer) Collect() {
	of := phaseLine
	if t.lineEnded {
		of = phaseClear
	}
	t.advance(of + 1)
	t.recordAnnotations(of)
	if c, spans, dropped := t.snapshot(); c != nil {
		t.recordSpans(spans[c.recorded:], of)
		c.recorded, t.rec.DroppedSpans = len(spans), dropped
	}
}

// endOf returns when a phase ended.
func (t *runTracer) endOf(of phase) time.Duration {
	end := t.rec.End
	if of == phaseClear {
		for i := range t.rec.Stages {
			end = max(end, t.rec.Stages[i].End)
		}
		end = max(end, t.rec.Cleanup.End)
	}
	return end
}

// locate returns the command that p is, or is a step of. ok is false for other parts.
func (t *runTracer) locate(p *part) (stage, command int, ok bool) {
	index := int(p.index)
	if p.kind == stepPart && index < len(t.rec.Steps) {
		return t.rec.Steps[index].Stage, t.rec.Steps[index].Command, true
	}
	if p.kind != commandPart {
		return 0, 0, false
	}
	for ; index >= len(t.rec.Stages[stage].Commands); stage++ {
		index -= len(t.rec.Stages[stage].Commands)
	}
	return stage, index, true
}

// recordSpans adds those of spans to the record that a command started in its phase.
func (t *runTracer) recordSpans(spans []collectedSpan, of phase) {
	if len(spans) == 0 {
		return
	}
	type entry struct {
		lifecycle.SpanRecord
		id, parent oteltrace.SpanID
	}
	rec, end := t.rec, t.endOf(of)
	var room [8]entry
	entries := slices.Grow(room[:0], len(spans))
	for _, s := range spans {
		stage, command, ok := t.locate(s.in)
		failed, text := s.Failure()
		// With ErrSkip a driver has only asked database/sql to make the call in another way.
		if !ok || s.late || text == driver.ErrSkip.Error() {
			continue
		}
		kind := s.SpanKind()
		e := entry{id: s.SpanContext().SpanID(), SpanRecord: lifecycle.SpanRecord{
			Summary: summary.Of(s.Name(), s.Attributes()), Client: kind == oteltrace.SpanKindClient || kind == oteltrace.SpanKindProducer,
			Stage: stage, Command: command, Step: -1, Parent: -1, Timing: t.timingOf(s, failed, end),
		}}
		if s.in.kind == stepPart {
			e.Step = int(s.in.index)
		}
		if parent := s.Parent().SpanID(); parent != s.in.id {
			e.parent = parent
		}
		entries = append(entries, e)
	}
	// A library may start a span after the fact, with an earlier timestamp.
	slices.SortStableFunc(entries, func(a, b entry) int { return cmp.Compare(a.Begin, b.Begin) })

	first := len(rec.Spans)
	rec.Spans = slices.Grow(rec.Spans, len(entries))
	for i := range entries {
		e := &entries[i]
		for k := i - 1; k >= 0 && e.Parent < 0 && e.parent.IsValid(); k-- {
			if entries[k].id == e.parent {
				e.Parent = first + k
			}
		}
		rec.Spans = append(rec.Spans, e.SpanRecord)
	}
}

// timingOf ends a span that is still running at end, as is done for a step.
func (t *runTracer) timingOf(s replay.Span, failed bool, end time.Duration) lifecycle.Timing {
	timing := lifecycle.Timing{Begin: max(s.StartTime().Sub(t.rec.Start), 0), End: end, Outcome: lifecycle.OutcomeCanceled}
	if ended := s.EndTime(); !ended.IsZero() {
		if timing.End, timing.Outcome = ended.Sub(t.rec.Start), lifecycle.OutcomeOK; failed {
			timing.Outcome = lifecycle.OutcomeError
		}
	}
	timing.End = max(timing.End, timing.Begin)
	timing.Duration = timing.End - timing.Begin
	return timing
}

// replayCollected exports the spans of a kept run that have ended. After clear it
// also exports those that are still running, cut off at the run's end.
func (t *runTracer) replayCollected(of phase) {
	c, spans, _ := t.snapshot()
	if c == nil {
		return
	}
	ctx := t.replayContext()
	for i, s := range spans {
		switch end := s.EndTime(); {
		case s.replayed || s.SpanContext().IsSampled():
			continue
		case !end.IsZero():
			s.Replay(ctx, t.ticket, end)
		case of == phaseClear:
			s.Replay(ctx, t.ticket, t.at(t.timingOf(s, false, t.endOf(of)).End), outcomeAttr(lifecycle.OutcomeCanceled))
		default:
			continue
		}
		t.mu.Lock()
		c.spans[i].replayed = true
		t.mu.Unlock()
	}
}
