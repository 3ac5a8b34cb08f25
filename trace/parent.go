package trace

import (
	"context"
	"encoding/binary"
	"net/http"
	"reflect"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/propagation"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/lifecycle"
)

// serve finds the parent of a request's span, and decides whether the line's span is that span.
func (t *runTracer) serve(req *lifecycle.Request) {
	outer := oteltrace.SpanFromContext(t.parent)
	sc := outer.SpanContext()
	inside := sc.IsValid() && !sc.IsRemote()
	if inside && (hasEnded(outer) || t.outlivesRequests(outer)) {
		t.parent, inside = withoutSpan(t.parent), false
		if req.HTTP == nil && req.RPC == nil {
			// A job may come with the context of the request that queued it.
			t.link = &[1]oteltrace.Link{{SpanContext: sc}}
		}
	}
	if inside && (req.HTTP != nil || req.RPC != nil) {
		return // other instrumentation, or another run, has made the server span
	}

	t.request = req
	if req.HTTP != nil {
		t.userAgent = carrier(req.Header).Get("user-agent")
	}
	extracted := t.extract(t.parent, req.Header)
	if !req.Public && !inside {
		t.parent = extracted
		return
	}
	switch caller := oteltrace.SpanContextFromContext(extracted); {
	case req.Public:
		if caller.IsRemote() && caller.IsValid() {
			t.link = &[1]oteltrace.Link{{SpanContext: caller}}
		}
		if t.parent = baggage.ContextWithoutBaggage(t.parent); !inside {
			t.parent = withoutSpan(t.parent)
		}
	case caller.TraceID() != sc.TraceID():
		t.parent = extracted // a message belongs to its sender's trace, and not to that of the loop that fetched it
	}
}

func withoutSpan(ctx context.Context) context.Context {
	return oteltrace.ContextWithSpanContext(ctx, oteltrace.SpanContext{})
}

// hasEnded reports whether a span of this process is known to be over. One that was
// never recorded cannot tell.
func hasEnded(span oteltrace.Span) bool {
	switch s := span.(type) {
	case *pendingSpan:
		return !s.IsRecording()
	case interface{ EndTime() time.Time }:
		return !s.EndTime().IsZero()
	}
	bare := oteltrace.SpanFromContext(context.Background())
	return span.SpanContext().IsSampled() && !span.IsRecording() && span.TracerProvider() != bare.TracerProvider()
}

// outlivesRequests reports whether a span came with the context of the server or the
// connection, and not from middleware that starts one for each request.
func (t *runTracer) outlivesRequests(span oteltrace.Span) bool {
	server, _ := t.parent.Value(http.ServerContextKey).(*http.Server)
	if server == nil || server.BaseContext == nil && server.ConnContext == nil {
		return false
	}
	if own, ok := span.(*pendingSpan); ok && own.run.rec.Served {
		return false
	}
	if s, ok := span.(interface{ SpanKind() oteltrace.SpanKind }); ok && s.SpanKind() == oteltrace.SpanKindServer {
		return false
	}
	// net/http adds the local address after BaseContext and ConnContext, and before
	// any handler. So the question is which of the two was added first.
	id := span.SpanContext().SpanID()
	for ctx := parentOf(t.parent); ctx != nil; ctx = parentOf(ctx) {
		if oteltrace.SpanContextFromContext(ctx).SpanID() != id {
			return false
		}
		if ctx.Value(http.LocalAddrContextKey) == nil {
			return true
		}
	}
	// A context hides its parent. The sign is then that the last request had this span too.
	number := binary.BigEndian.Uint64(id[:])
	return t.lastOuter.Swap(number) == number
}

// parentOf returns the context that ctx embeds as its first field, or nil. Nearly all
// contexts do that, and package context offers no other way to reach a parent.
func parentOf(ctx context.Context) context.Context {
	v := reflect.Indirect(reflect.ValueOf(ctx))
	for v.Kind() == reflect.Struct && v.NumField() > 0 {
		if v = v.Field(0); v.Type() == reflect.TypeFor[context.Context]() && v.CanInterface() {
			parent, _ := reflect.TypeAssert[context.Context](v)
			return parent
		}
	}
	return nil
}

func (t *runTracer) extract(ctx context.Context, header carrier) context.Context {
	if t.propagator != nil {
		return t.propagator.Extract(ctx, header)
	}
	ctx = otel.GetTextMapPropagator().Extract(ctx, header)
	if header.Values("traceparent") != nil && !oteltrace.SpanContextFromContext(ctx).IsRemote() {
		ctx = propagation.TraceContext{}.Extract(ctx, header)
	}
	if header.Values("baggage") != nil && len(otel.GetTextMapPropagator().Fields()) == 0 {
		ctx = propagation.Baggage{}.Extract(ctx, header)
	}
	return ctx
}

// carrier reads names that are lower-case or as net/http writes them. The names that
// every request is asked for take no allocation.
type carrier map[string][]string

func (c carrier) Values(key string) []string {
	var canonical string
	switch key {
	case "traceparent":
		canonical = "Traceparent"
	case "tracestate":
		canonical = "Tracestate"
	case "baggage":
		canonical = "Baggage"
	case "user-agent":
		canonical = "User-Agent"
	default:
		canonical, key = http.CanonicalHeaderKey(key), strings.ToLower(key)
	}
	if values := c[canonical]; values != nil {
		return values
	}
	return c[key]
}

func (c carrier) Get(key string) string {
	if values := c.Values(key); len(values) > 0 {
		return values[0]
	}
	return ""
}

func (c carrier) Set(key, value string) { http.Header(c).Set(key, value) }
func (c carrier) Keys() []string        { return propagation.HeaderCarrier(c).Keys() }
