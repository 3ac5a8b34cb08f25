package trace

import (
	"context"
	"net"
	"net/http"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/propagation"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

// This file follows OpenTelemetry's stable HTTP conventions, but for url.query:
// queries carry tokens under names that no list foresees, so it is left out.

var serverKind = oteltrace.WithSpanKind(oteltrace.SpanKindServer)

// serve prepares the line's span to be the request's server span.
func (t *runTracer) serve(req *lifecycle.Request) {
	t.request, t.userAgent = req, carrier(req.Header).Get("User-Agent")
	ctx := t.extract(t.parent, carrier(req.Header))
	if !req.Public {
		t.parent = ctx
		return
	}
	if caller := oteltrace.SpanContextFromContext(ctx); caller.IsValid() {
		t.link = oteltrace.WithLinks(oteltrace.Link{SpanContext: caller})
	}
	t.parent = baggage.ContextWithoutBaggage(oteltrace.ContextWithSpanContext(t.parent, oteltrace.SpanContext{}))
}

func (t *runTracer) extract(ctx context.Context, header carrier) context.Context {
	if t.propagator != nil {
		return t.propagator.Extract(ctx, header)
	}
	ctx = otel.GetTextMapPropagator().Extract(ctx, header)
	if header["Traceparent"] != nil && !oteltrace.SpanContextFromContext(ctx).IsValid() {
		ctx = propagation.TraceContext{}.Extract(ctx, header)
	}
	if header["Baggage"] != nil && len(otel.GetTextMapPropagator().Fields()) == 0 {
		ctx = propagation.Baggage{}.Extract(ctx, header)
	}
	return ctx
}

// carrier is propagation.HeaderCarrier without an allocation for each W3C name.
type carrier http.Header

func (c carrier) Values(key string) []string {
	switch key {
	case "traceparent":
		return c["Traceparent"]
	case "tracestate":
		return c["Tracestate"]
	case "baggage":
		return c["Baggage"]
	}
	return http.Header(c).Values(key)
}

func (c carrier) Get(key string) string {
	if values := c.Values(key); len(values) > 0 {
		return values[0]
	}
	return ""
}

func (c carrier) Set(key, value string) { http.Header(c).Set(key, value) }
func (c carrier) Keys() []string        { return propagation.HeaderCarrier(c).Keys() }

func methodName(method string) string {
	if method == names.Overflow {
		return "HTTP"
	}
	return method
}

// appendSamplerAttrs adds what a sampler may decide by. The rest waits until the
// span is known to be kept.
func (t *runTracer) appendSamplerAttrs(attrs []attribute.KeyValue) []attribute.KeyValue {
	return append(attrs,
		attribute.String("http.request.method", t.rec.HTTP.Method),
		attribute.String("url.path", names.Clip(t.rec.HTTP.Path, maxText)),
		attribute.String("url.scheme", t.rec.HTTP.Scheme),
	)
}

func (t *runTracer) appendServerAttrs(attrs []attribute.KeyValue) []attribute.KeyValue {
	req := t.request
	add := func(key attribute.Key, value string) {
		if value != "" {
			attrs = append(attrs, key.String(names.Clip(value, maxText)))
		}
	}
	attrs = append(attrs, attribute.Int("http.response.status_code", t.rec.HTTP.Status))
	if t.rec.HTTP.Method == names.Overflow {
		add("http.request.method_original", req.Method)
	}
	server, port := splitAddress(req.Host)
	add("server.address", server)
	if port != "" {
		if n, err := strconv.Atoi(port); err == nil {
			attrs = append(attrs, attribute.Int("server.port", n))
		}
	}
	client, _ := splitAddress(req.Peer)
	add("client.address", client)
	add("user_agent.original", t.userAgent)
	version := strings.TrimPrefix(t.rec.HTTP.Proto, "HTTP/")
	if version != "1.0" {
		version = strings.TrimSuffix(version, ".0")
	}
	add("network.protocol.version", version)
	return attrs
}

func splitAddress(address string) (name, port string) {
	if strings.Contains(address, ":") {
		if name, port, err := net.SplitHostPort(address); err == nil {
			return name, port
		}
	}
	return strings.Trim(address, "[]"), ""
}
