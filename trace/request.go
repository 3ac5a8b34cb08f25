package trace

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/spandata"
	"github.com/stageline/stageline/lifecycle"
)

// This file follows OpenTelemetry's HTTP and RPC conventions, but for url.query:
// queries carry tokens under names that no list foresees, so it is left out.

const (
	keyHTTPRoute attribute.Key = "http.route"
	keyRPCMethod attribute.Key = "rpc.method"
	rpcSystem                  = "grpc"
)

// startName is the name of the line's span before its route is known.
func (t *runTracer) startName() string {
	switch req := t.request; {
	case req == nil:
		return t.name
	case req.Name != "":
		return names.Clip(req.Name, maxText)
	case req.RPC != nil && req.RPC.Method == names.Overflow:
		return rpcSystem
	case req.RPC != nil:
		return names.Clip(req.RPC.Method, maxText)
	case req.HTTP != nil && req.HTTP.Method == names.Overflow:
		return "HTTP"
	case req.HTTP != nil:
		return req.HTTP.Method
	}
	return t.name
}

// appendStartAttrs adds what a sampler may decide by. The rest waits until the
// span is known to be exported.
func (t *runTracer) appendStartAttrs(attrs []attribute.KeyValue) []attribute.KeyValue {
	req := t.request
	if req == nil {
		return attrs
	}
	if req.HTTP != nil {
		attrs = append(attrs,
			attribute.String("http.request.method", req.HTTP.Method),
			attribute.String("url.path", names.Clip(req.HTTP.Path, maxText)),
			attribute.String("url.scheme", req.HTTP.Scheme),
		)
	}
	if req.RPC != nil {
		attrs = appendText(append(attrs, attribute.String("rpc.system.name", rpcSystem)), keyRPCMethod, req.RPC.Method)
	}
	return appendLogAttrs(attrs, "", req.Attrs)
}

// describeRequest adds what is known of the request when the line has ended.
func (t *runTracer) describeRequest(d *spandata.Span) {
	rec, req := t.rec, t.request
	adapter := rec.Served && rec.HTTP == nil && rec.RPC == nil
	// Alerts link to slow and failed runs by this one name, whatever their transport.
	if rec.Trace.KeepReason != "" || adapter && rec.Route != "" {
		d.Attrs = append(d.Attrs, keyRoute.String(rec.Route))
	}
	switch {
	case rec.RPC != nil && req == nil:
		d.Attrs = appendText(d.Attrs, keyRPCMethod, rec.RPC.Method)
	case rec.RPC == nil && !adapter && rec.Route != "":
		d.Attrs = append(d.Attrs, keyHTTPRoute.String(rec.Route))
	}
	if req != nil {
		d.Attrs = appendAddresses(d.Attrs, req)
		if req.RPC != nil {
			d.Attrs = appendText(d.Attrs, "rpc.status_code", req.RPC.Code)
			if req.RPC.Method == names.Overflow && req.URL != nil {
				d.Attrs = appendText(d.Attrs, "rpc.method_original", strings.TrimPrefix(req.URL.Path, "/"))
			}
		}
		if req.HTTP != nil {
			t.describeHTTP(d)
		}
	}
	d.Attrs = append(d.Attrs, t.resultAttrs...)
	d.MayRepeat = len(t.resultAttrs) > 0 || req != nil && len(req.Attrs) > 0
}

func (t *runTracer) describeHTTP(d *spandata.Span) {
	req := t.request
	if t.rec.Route != "" && req.Name == "" && req.RPC == nil {
		d.FinalName = d.Name + " " + t.rec.Route
	}
	d.Attrs = append(d.Attrs, attribute.Int("http.response.status_code", req.HTTP.Status))
	if req.HTTP.Method == names.Overflow {
		d.Attrs = appendText(d.Attrs, "http.request.method_original", req.Method)
	}
	d.Attrs = appendText(d.Attrs, "user_agent.original", t.userAgent)
	version := strings.TrimPrefix(req.HTTP.Proto, "HTTP/")
	if version != "1.0" {
		version = strings.TrimSuffix(version, ".0")
	}
	d.Attrs = appendText(d.Attrs, "network.protocol.version", version)
}

func appendAddresses(attrs []attribute.KeyValue, req *lifecycle.Request) []attribute.KeyValue {
	server, port := splitAddress(req.Host)
	attrs = appendText(attrs, "server.address", server)
	if port != "" {
		if n, err := strconv.Atoi(port); err == nil {
			attrs = append(attrs, attribute.Int("server.port", n))
		}
	}
	peer, _ := splitAddress(req.Peer)
	if req.Consumer { // its peer is a broker, and no client
		return appendText(attrs, "network.peer.address", peer)
	}
	return appendText(attrs, "client.address", peer)
}

func splitAddress(address string) (name, port string) {
	if strings.Contains(address, ":") {
		if name, port, err := net.SplitHostPort(address); err == nil {
			return name, port
		}
	}
	return strings.Trim(address, "[]"), ""
}

// kind is that of the line's span.
func (t *runTracer) kind() oteltrace.SpanKind {
	switch {
	case t.request == nil:
		return oteltrace.SpanKindInternal
	case t.request.Consumer:
		return oteltrace.SpanKindConsumer
	}
	return oteltrace.SpanKindServer
}

// appendLogAttrs adds a transport's attributes. The key of a group becomes a prefix.
func appendLogAttrs(attrs []attribute.KeyValue, prefix string, list []slog.Attr) []attribute.KeyValue {
	for _, a := range list {
		switch v := a.Value.Resolve(); {
		case v.Kind() == slog.KindGroup && a.Key == "":
			attrs = appendLogAttrs(attrs, prefix, v.Group())
		case v.Kind() == slog.KindGroup:
			attrs = appendLogAttrs(attrs, prefix+a.Key+".", v.Group())
		case a.Key != "":
			attrs = append(attrs, attribute.KeyValue{Key: attribute.Key(names.Clip(prefix+a.Key, names.MaxLen)), Value: logValue(v)})
		}
	}
	return attrs
}

func logValue(v slog.Value) attribute.Value {
	switch v.Kind() {
	case slog.KindBool:
		return attribute.BoolValue(v.Bool())
	case slog.KindInt64:
		return attribute.Int64Value(v.Int64())
	case slog.KindUint64:
		if n := v.Uint64(); n <= math.MaxInt64 {
			return attribute.Int64Value(int64(n))
		}
	case slog.KindFloat64:
		return attribute.Float64Value(v.Float64())
	case slog.KindDuration:
		return attribute.Float64Value(v.Duration().Seconds())
	case slog.KindTime:
		return attribute.StringValue(v.Time().Format(time.RFC3339Nano))
	case slog.KindAny:
		if err, ok := v.Any().(error); ok {
			return attribute.StringValue(message(err))
		}
		return attribute.StringValue(names.Clip(fmt.Sprint(v.Any()), maxText))
	case slog.KindString, slog.KindGroup, slog.KindLogValuer:
	}
	return attribute.StringValue(names.Clip(v.String(), maxText))
}
