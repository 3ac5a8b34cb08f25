package exporters

import (
	"context"
	"log/slog"
	"slices"

	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/lifecycle"
)

// LogHandler returns a handler that adds trace_id, stage, module and command,
// as far as they are known, to each record that is logged with a context of a
// run. They stand outside any group, and never replace a record's own.
//
// next must be a real handler, such as [slog.NewJSONHandler]'s. As with any
// wrapper, making the built-in default handler its own next deadlocks.
func LogHandler(next slog.Handler) slog.Handler { return &logHandler{next: next, ungrouped: next} }

type logHandler struct {
	next slog.Handler
	// ungrouped is next before its first group, and regroup leads from one to the other.
	ungrouped slog.Handler
	regroup   []func(slog.Handler) slog.Handler
}

func (h *logHandler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.next.Enabled(ctx, level)
}

func (h *logHandler) Handle(ctx context.Context, rec slog.Record) error {
	attrs := runAttrs(ctx)
	if len(attrs) == 0 {
		return h.next.Handle(ctx, rec)
	}
	if len(h.regroup) > 0 {
		next := h.ungrouped.WithAttrs(attrs)
		for _, apply := range h.regroup {
			next = apply(next)
		}
		return next.Handle(ctx, rec)
	}
	rec.Attrs(func(own slog.Attr) bool {
		attrs = slices.DeleteFunc(attrs, func(a slog.Attr) bool { return a.Key == own.Key })
		return true
	})
	rec = rec.Clone()
	rec.AddAttrs(attrs...)
	return h.next.Handle(ctx, rec)
}

func runAttrs(ctx context.Context) (attrs []slog.Attr) {
	if ctx == nil {
		return nil
	}
	add := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, value))
		}
	}
	run := lifecycle.Current(ctx)
	id := lifecycle.TraceID(oteltrace.SpanContextFromContext(ctx).TraceID())
	add("trace_id", id.String())
	add("stage", string(run.Stage()))
	add("module", run.Command().Module)
	add("command", run.Command().Name)
	return attrs
}

func (h *logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	if len(h.regroup) == 0 {
		return LogHandler(h.next.WithAttrs(attrs))
	}
	attrs = slices.Clone(attrs)
	return h.with(func(next slog.Handler) slog.Handler { return next.WithAttrs(slices.Clone(attrs)) })
}

func (h *logHandler) WithGroup(name string) slog.Handler {
	if name == "" {
		return h
	}
	return h.with(func(next slog.Handler) slog.Handler { return next.WithGroup(name) })
}

func (h *logHandler) with(apply func(slog.Handler) slog.Handler) slog.Handler {
	return &logHandler{next: apply(h.next), ungrouped: h.ungrouped, regroup: append(slices.Clip(h.regroup), apply)}
}
