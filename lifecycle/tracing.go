package lifecycle

import (
	"context"
	"time"

	"github.com/stageline/stageline/internal/hook"
)

// tracing is the one hook that may change a run's contexts. It is not public,
// because every other observer relies on it having run first.
type tracing struct {
	start func(context.Context, *Record, *Request) (context.Context, hook.Tracer)
	count int
}

// SetTracer installs the line's tracer. start begins the trace of one run and
// writes its ids into the record. The request is nil for a run that serves none.
func (t *tracing) SetTracer(start func(context.Context, *Record, *Request) (context.Context, hook.Tracer)) {
	t.start = start
	t.count++
}

func (o *observed) traceRun(ctx context.Context, req *Request) context.Context {
	if start := o.hooks.tracing.start; start != nil {
		o.guard(func() { ctx, o.tracer = start(ctx, &o.rec, req) })
	}
	return ctx
}

func (o *observed) traceStage(ctx context.Context, stage int) context.Context {
	if o.tracer != nil {
		o.guard(func() { ctx = o.tracer.Stage(ctx, stage) })
	}
	return ctx
}

func (o *observed) traceCommand(ctx context.Context, stage, command int) context.Context {
	if o.tracer != nil {
		o.guard(func() { ctx = o.tracer.Command(ctx, stage, command) })
	}
	return ctx
}

func (o *observed) traceStep(ctx context.Context, s *StepRecord) context.Context {
	if o.tracer != nil {
		o.guard(func() { ctx = o.tracer.Step(ctx, s.Name, s.Begin) })
	}
	return ctx
}

func (o *observed) traceCleanup(ctx context.Context, begin time.Duration) context.Context {
	if o.tracer != nil {
		o.guard(func() { ctx = o.tracer.Cleanup(ctx, begin) })
	}
	return ctx
}

func (o *observed) collectSpans() {
	if o.tracer != nil {
		o.guard(o.tracer.Collect)
	}
}
