package trace

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/hook"
	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/lifecycle"
)

// runTracer makes the spans of one run. A live run and a replayed one go through
// the same code: a span that nobody started early is started when it is ended.
type runTracer struct {
	*lineTracer
	rec *lifecycle.Record

	// What the line's span is started from, each time.
	parent    context.Context
	request   *lifecycle.Request // nil unless the line's span is a server span
	userAgent string
	link      oteltrace.SpanStartOption // to a caller that is not trusted

	line  node
	*tree // nil unless the run's spans are being made, so that other runs are smaller
}

// tree is the spans beneath the line's.
type tree struct {
	nodes []node // the stages, then all commands
	steps []node

	// A stage and its commands begin together, and often end together. Sharing
	// one option among them, in a list that exists already, saves most allocations.
	stampedAt time.Duration
	stamp     oteltrace.SpanEventOption
	starting  [1]oteltrace.SpanStartOption
	ending    [1]oteltrace.SpanEndOption
}

type node struct {
	ctx  context.Context
	span oteltrace.Span
}

func (l *lineTracer) start(ctx context.Context, rec *lifecycle.Record, req *lifecycle.Request) (context.Context, hook.Tracer) {
	t := &runTracer{lineTracer: l, rec: rec, parent: ctx}
	if req != nil && req.HTTP != nil {
		// A span of this process around the request is its server span already.
		if outer := oteltrace.SpanContextFromContext(ctx); !outer.IsValid() || outer.IsRemote() {
			t.serve(req)
		}
	}
	t.startLine(t.parent)

	sc := t.line.span.SpanContext()
	sampled := sc.IsSampled() && t.line.span.IsRecording()
	rec.Trace = lifecycle.TraceRecord{ID: lifecycle.TraceID(sc.TraceID()), SpanID: sc.SpanID(), Sampled: sampled}
	if sampled {
		t.keepSpans()
	}
	return t.line.ctx, t
}

func (t *runTracer) at(offset time.Duration) oteltrace.SpanEventOption {
	if t.stamp == nil || t.stampedAt != offset {
		t.stampedAt, t.stamp = offset, oteltrace.WithTimestamp(t.rec.Start.Add(offset))
	}
	return t.stamp
}

func (t *runTracer) startLine(ctx context.Context) {
	room := borrow()
	defer room.giveBack()
	name, options := t.name, append(room.options[:0], oteltrace.WithTimestamp(t.rec.Start))
	if t.request != nil {
		name = methodName(t.rec.HTTP.Method)
		options = append(options, serverKind, oteltrace.WithAttributes(t.appendSamplerAttrs(room.attrs[:0])...))
	}
	if t.link != nil {
		options = append(options, t.link)
	}
	t.line.ctx, t.line.span = t.tracer.Start(ctx, name, options...)
}

func (t *runTracer) keepSpans() {
	t.rec.Trace.Kept = true
	t.tree = &tree{nodes: make([]node, t.position(len(t.rec.Stages), 0))}
}

// position is where a command's node is.
func (t *runTracer) position(stage, command int) int {
	at := len(t.rec.Stages) + command
	for i := range stage {
		at += len(t.rec.Stages[i].Commands)
	}
	return at
}

func (t *runTracer) open(ctx context.Context, n *node, name string, begin time.Duration) context.Context {
	n.ctx, n.span = t.tracer.Start(ctx, name, append(t.starting[:0], t.at(begin))...)
	return n.ctx
}

// Stage implements hook.Tracer.
func (t *runTracer) Stage(ctx context.Context, stage int) context.Context {
	if !t.rec.Trace.Sampled {
		return ctx
	}
	return t.openStage(ctx, stage)
}

func (t *runTracer) openStage(ctx context.Context, stage int) context.Context {
	s := &t.rec.Stages[stage]
	return t.open(ctx, &t.nodes[stage], string(s.Stage), s.Begin)
}

// Command implements hook.Tracer.
func (t *runTracer) Command(ctx context.Context, stage, command int) context.Context {
	if !t.rec.Trace.Sampled {
		return ctx
	}
	return t.openCommand(ctx, stage, command)
}

func (t *runTracer) openCommand(ctx context.Context, stage, command int) context.Context {
	c := &t.rec.Stages[stage].Commands[command]
	if parent := t.nodes[stage]; ctx != parent.ctx && parent.span != nil { // a handler has the request's context
		ctx = oteltrace.ContextWithSpan(ctx, parent.span)
	}
	return t.open(ctx, &t.nodes[t.position(stage, command)], c.Plan.Name, c.Begin)
}

// Step implements hook.Tracer.
func (t *runTracer) Step(ctx context.Context, name string, begin time.Duration) context.Context {
	if !t.rec.Trace.Sampled {
		return ctx
	}
	// Not through open, whose lists belong to the run's goroutine.
	ctx, span := t.tracer.Start(ctx, name, oteltrace.WithTimestamp(t.rec.Start.Add(begin)))
	t.steps = append(t.steps, node{ctx, span})
	return ctx
}

// Collect implements hook.Tracer.
func (t *runTracer) Collect() {}

// LineEnded implements hook.Tracer.
func (t *runTracer) LineEnded([]slog.Attr) {
	t.rec.Trace.KeepReason = keepReason(t.rec)
	if t.line.span.IsRecording() {
		t.endLine()
	}
	if !t.rec.Trace.Sampled && t.rec.Trace.KeepReason != "" {
		t.replay()
	}
}

// Ended implements hook.Tracer.
func (t *runTracer) Ended() {
	if trace := &t.rec.Trace; trace.KeepReason == "" {
		if trace.KeepReason = keepReason(t.rec); trace.KeepReason != "" && !trace.Sampled {
			t.replay()
		}
	}
	t.endStages(true)
}

func keepReason(rec *lifecycle.Record) lifecycle.KeepReason {
	switch {
	case rec.Failed():
		return lifecycle.KeepFailure
	case rec.HTTP != nil && rec.HTTP.Status >= http.StatusInternalServerError:
		return lifecycle.KeepStatus5xx
	case rec.OverBudget():
		return lifecycle.KeepBudget
	}
	return ""
}

// replay makes the spans of a dropped run from its record, under the ids that
// its log lines, its header and the services that it called have seen.
func (t *runTracer) replay() {
	trace := &t.rec.Trace
	if trace.ID == (lifecycle.TraceID{}) {
		return
	}
	ctx := t.parent
	if !oteltrace.SpanContextFromContext(ctx).IsValid() {
		// A parent with a trace id and no span id gives a root span in that trace.
		ctx = oteltrace.ContextWithSpanContext(ctx, oteltrace.NewSpanContext(oteltrace.SpanContextConfig{TraceID: oteltrace.TraceID(trace.ID)}))
	}
	ticket := &replay.Ticket{Allow: t.keep.Allow, SpanID: trace.SpanID}
	t.startLine(replay.With(ctx, ticket))
	trace.Refused = ticket.Refused()
	if t.line.span.IsRecording() && t.line.span.SpanContext().IsSampled() {
		t.keepSpans()
		t.endLine()
	} else {
		t.line.span.End()
	}
}

// endLine ends the line's span, and all beneath it but those of clear.
func (t *runTracer) endLine() {
	t.endStages(false)
	t.describeLine(t.line.span)
	t.end(t.line.span, &t.rec.Timing)
}

func (t *runTracer) end(span oteltrace.Span, timing *lifecycle.Timing) {
	if t.tree == nil { // recorded by the provider, but not sampled
		span.End(oteltrace.WithTimestamp(t.rec.Start.Add(timing.End)))
		return
	}
	span.End(append(t.ending[:0], t.at(timing.End))...)
}

// endStages ends the spans of clear, or those of all other stages.
func (t *runTracer) endStages(ofClear bool) {
	if t.tree == nil {
		return
	}
	chosen := func(s *lifecycle.StageRecord) bool { return (s.Stage == lifecycle.StageClear) == ofClear }
	for i := range t.rec.Stages {
		if s := &t.rec.Stages[i]; chosen(s) && s.Outcome != lifecycle.OutcomeSkipped {
			t.endStage(i, s)
		}
	}
	for i := range t.rec.Steps {
		if s := &t.rec.Steps[i]; chosen(&t.rec.Stages[s.Stage]) {
			t.endStep(i, s)
		}
	}
}

func (t *runTracer) endStage(i int, s *lifecycle.StageRecord) {
	stage := &t.nodes[i]
	if stage.span == nil {
		t.openStage(t.line.ctx, i)
	}
	commands := t.nodes[t.position(i, 0):]
	for k := range s.Commands {
		c := &s.Commands[k]
		if c.Outcome == lifecycle.OutcomeSkipped {
			continue
		}
		if commands[k].span == nil {
			t.openCommand(stage.ctx, i, k)
		}
		t.describeCommand(commands[k].span, i, c)
		t.end(commands[k].span, &c.Timing)
	}
	t.describeStage(stage.span, i, s)
	t.end(stage.span, &s.Timing)
}

func (t *runTracer) endStep(i int, s *lifecycle.StepRecord) {
	if missing := i + 1 - len(t.steps); missing > 0 {
		t.steps = append(t.steps, make([]node, missing)...)
	}
	step := &t.steps[i]
	if step.span == nil {
		parent := t.nodes[t.position(s.Stage, s.Command)]
		if s.Parent >= 0 {
			parent = t.steps[s.Parent]
		}
		t.open(parent.ctx, step, s.Name, s.Begin)
	}
	t.describeStep(step.span, s)
	t.end(step.span, &s.Timing)
}
