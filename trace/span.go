package trace

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime/debug"
	"slices"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/spandata"
)

// part is the line, a stage, a command, a step or the clean-ups of one run. It is
// also the context that this part runs in, so that starting one allocates nothing.
//
// The span in that context is the provider's own if the part is live. Otherwise it
// is a [pendingSpan], and the real one is made from the record if it is wanted.
type part struct {
	context.Context
	// Span is the provider's, once there is one. Only the run's goroutine uses it.
	oteltrace.Span

	run   *runTracer // nil until the part has begun
	id    oteltrace.SpanID
	index int32 // among the run's commands, or its steps
	kind  partKind
	phase phase // the one in which the part began
	live  bool

	// content is what has been set on the pending span. The run's mutex guards it
	// until the part's phase is over, and then it no longer changes.
	content *spandata.Content
}

type partKind uint8

const (
	otherPart partKind = iota
	commandPart
	stepPart
)

// spanKey is the key under which OpenTelemetry keeps the span in a context.
var spanKey = func() any {
	probe := &keyProbe{Context: context.Background()}
	oteltrace.SpanFromContext(probe)
	return probe.key
}()

type keyProbe struct {
	context.Context
	key any
}

func (p *keyProbe) Value(key any) any {
	p.key = key
	return nil
}

func (p *part) Value(key any) any {
	switch {
	case key == spanKey && !p.live:
		return (*pendingSpan)(p)
	case key == replay.CollectorKey{}:
		return p
	}
	return p.Context.Value(key)
}

// enter returns ctx as a further context of p.
func (p *part) enter(ctx context.Context) context.Context {
	return context.WithValue(oteltrace.ContextWithSpan(ctx, oteltrace.SpanFromContext(p)), replay.CollectorKey{}, p)
}

// outsideRuns returns a context in which no run collects the spans that are started.
func outsideRuns(ctx context.Context) context.Context {
	if replay.CollectorOf(ctx) == nil {
		return ctx
	}
	return context.WithValue(ctx, replay.CollectorKey{}, nil)
}

func newSpanID() (id oteltrace.SpanID) {
	for !id.IsValid() {
		binary.NativeEndian.PutUint64(id[:], rand.Uint64()) //nolint:gosec // Ids are no secret; the SDK does the same.
	}
	return id
}

// pendingSpan holds what is set on it until the run knows whether it will be
// exported. It says that it is recording, since some libraries start no span under
// one that is not. It replaces every method of the embedded span.
type pendingSpan part

func (s *pendingSpan) SpanContext() oteltrace.SpanContext {
	return s.run.spanContext.WithSpanID(s.id)
}

func (s *pendingSpan) TracerProvider() oteltrace.TracerProvider { return s.run.provider }
func (s *pendingSpan) IsRecording() bool                        { return s.run.phase() == s.phase }

// End does nothing, because the span ends when its part of the run does.
func (*pendingSpan) End(...oteltrace.SpanEndOption) {}

func (s *pendingSpan) edit(change func(*spandata.Content, *spandata.Limits)) {
	s.run.mu.Lock()
	defer s.run.mu.Unlock()
	if !s.IsRecording() {
		return
	}
	if s.content == nil {
		s.content = new(spandata.Content)
	}
	change(s.content, &s.run.limits)
}

func (s *pendingSpan) SetName(name string) {
	s.edit(func(c *spandata.Content, _ *spandata.Limits) { c.Name, c.Renamed = name, true })
}

func (s *pendingSpan) SetStatus(code codes.Code, message string) {
	s.edit(func(c *spandata.Content, _ *spandata.Limits) { c.SetStatus(code, message) })
}

func (s *pendingSpan) SetAttributes(attrs ...attribute.KeyValue) {
	s.edit(func(c *spandata.Content, limits *spandata.Limits) { c.SetAttributes(limits, attrs...) })
}

func (s *pendingSpan) AddLink(link oteltrace.Link) {
	if !link.SpanContext.IsValid() && len(link.Attributes) == 0 && link.SpanContext.TraceState().Len() == 0 {
		return
	}
	link.Attributes = slices.Clone(link.Attributes)
	s.edit(func(c *spandata.Content, limits *spandata.Limits) { c.AddLinks(limits, link) })
}

func (s *pendingSpan) AddEvent(name string, opts ...oteltrace.EventOption) {
	cfg := oteltrace.NewEventConfig(opts...)
	s.addEvent(spandata.Event{Name: name, Time: cfg.Timestamp(), Attrs: cfg.Attributes()})
}

func (s *pendingSpan) addEvent(event spandata.Event) {
	s.edit(func(c *spandata.Content, limits *spandata.Limits) { c.AddEvents(limits, event) })
}

// RecordError adds the event that the SDK would.
func (s *pendingSpan) RecordError(err error, opts ...oteltrace.EventOption) {
	if err == nil {
		return
	}
	name := fmt.Sprintf("%T", err)
	if t := reflect.TypeOf(err); t.Name() != "" {
		name = t.PkgPath() + "." + t.Name()
	}
	cfg := oteltrace.NewEventConfig(opts...)
	attrs := append(cfg.Attributes(), keyExceptionType.String(name), keyExceptionMessage.String(fmt.Sprint(err)))
	if cfg.StackTrace() {
		attrs = append(attrs, keyExceptionStack.String(string(debug.Stack())))
	}
	s.addEvent(spandata.Event{Name: "exception", Time: cfg.Timestamp(), Attrs: attrs})
}
