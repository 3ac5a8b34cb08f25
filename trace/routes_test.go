package trace_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	oteltrace "go.opentelemetry.io/otel/trace"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

var (
	texts = rapid.OneOf(rapid.SampledFrom([]string{"", "plain", "héllo wörld", "bad\xffbytes\xc3", "\uFFFD\xfe", strings.Repeat("long ", 4000)}), rapid.String())
	keys  = rapid.SampledFrom([]attribute.Key{"a", "b", "c", "d", "", "bad\xff", "lifecycle.outcome", "error.type"})
)

func drawValue(t *rapid.T, depth int) attribute.Value {
	switch rapid.IntRange(0, 11-2*depth).Draw(t, "type") {
	case 0:
		return attribute.BoolValue(rapid.Bool().Draw(t, "bool"))
	case 1:
		return attribute.Int64Value(rapid.Int64().Draw(t, "int"))
	case 2:
		return attribute.Float64Value(rapid.Float64().Draw(t, "float"))
	case 3:
		return attribute.Value{}
	case 4:
		return attribute.ByteSliceValue([]byte(texts.Draw(t, "bytes")))
	case 5:
		return attribute.StringSliceValue(rapid.SliceOfN(texts, 0, 3).Draw(t, "texts"))
	case 6:
		return attribute.SliceValue(attribute.BoolSliceValue([]bool{true, false}), attribute.Int64SliceValue([]int64{-1, 0}), attribute.Float64SliceValue(nil))
	case 8:
		return attribute.SliceValue(drawValue(t, depth+1), drawValue(t, depth+1))
	case 9:
		return attribute.MapValue(drawAttrs(t, depth+1)...)
	}
	return attribute.StringValue(texts.Draw(t, "text"))
}

func drawAttrs(t *rapid.T, depth int) (attrs []attribute.KeyValue) {
	for range rapid.IntRange(0, 4).Draw(t, "attributes") {
		attrs = append(attrs, attribute.KeyValue{Key: keys.Draw(t, "key"), Value: drawValue(t, depth)})
	}
	return attrs
}

// action is something that a command does.
type action func(context.Context)

// script draws what a run does. Each span gets a name of its own, which stands for its id.
type script struct {
	*rapid.T
	names int
}

func (s *script) name(kind string) string {
	s.names++
	return kind + strconv.Itoa(s.names)
}

func (s *script) failure() error {
	return rapid.SampledFrom([]error{
		nil, nil, nil, nil, errBoom, context.DeadlineExceeded, context.Canceled, errors.New("bad\xffbytes"),
		&url.Error{Op: "Get", URL: "https://example.com/?token=x", Err: fs.ErrClosed},
	}).Draw(s.T, "error")
}

func (s *script) actions(depth int) action {
	var all []action
	for range rapid.IntRange(0, max(0, 5-2*depth)).Draw(s.T, "actions") {
		all = append(all, s.action(depth))
	}
	return func(ctx context.Context) {
		for _, do := range all {
			do(ctx)
		}
	}
}

func (s *script) action(depth int) action {
	span := oteltrace.SpanFromContext
	switch attrs, text := drawAttrs(s.T, 0), texts.Draw(s.T, "text"); rapid.IntRange(0, 8).Draw(s.T, "action") {
	case 0:
		return func(ctx context.Context) { span(ctx).SetAttributes(attrs...) }
	case 1:
		return func(ctx context.Context) { span(ctx).AddEvent(text, oteltrace.WithAttributes(attrs...)) }
	case 2:
		state, _ := oteltrace.ParseTraceState("link=1")
		to := rapid.SampledFrom([]oteltrace.SpanContextConfig{{}, {TraceID: oteltrace.TraceID{1}, SpanID: oteltrace.SpanID{2}, TraceFlags: 1, TraceState: state, Remote: true}}).Draw(s.T, "link")
		return func(ctx context.Context) {
			span(ctx).AddLink(oteltrace.Link{SpanContext: oteltrace.NewSpanContext(to), Attributes: attrs})
		}
	case 3:
		code := rapid.SampledFrom([]codes.Code{codes.Unset, codes.Error, codes.Ok}).Draw(s.T, "code")
		return func(ctx context.Context) { span(ctx).SetStatus(code, text) }
	case 4:
		err := s.failure()
		return func(ctx context.Context) { span(ctx).RecordError(err, oteltrace.WithAttributes(attrs...)) }
	case 5:
		name := s.name("renamed\xff")
		return func(ctx context.Context) { span(ctx).SetName(name) }
	case 6:
		name, inside, err := s.name("step"), s.actions(depth+1), s.failure()
		return func(ctx context.Context) {
			_ = lifecycle.Step(ctx, name, func(ctx context.Context) error { inside(ctx); return err })
		}
	case 7:
		name, inside, kind := s.name("library"), s.actions(depth+1), oteltrace.SpanKind(rapid.IntRange(0, 5).Draw(s.T, "kind"))
		return func(ctx context.Context) {
			ctx, call := span(ctx).TracerProvider().Tracer("library", oteltrace.WithInstrumentationVersion("1.0")).
				Start(ctx, name, oteltrace.WithSpanKind(kind), oteltrace.WithAttributes(attrs...))
			defer call.End()
			inside(ctx)
		}
	}
	took := rapid.SampledFrom([]time.Duration{time.Millisecond, 70 * time.Millisecond, 3 * time.Second}).Draw(s.T, "time")
	return func(context.Context) { time.Sleep(took) }
}

// command ends at a moment of its own, so that the same one always fails first.
func (s *script) command() func(context.Context) error {
	s.names++
	do, err, panics, own := s.actions(0), s.failure(), rapid.IntRange(0, 15).Draw(s.T, "panic") == 7, time.Duration(s.names)
	return func(ctx context.Context) error {
		time.Sleep(own)
		if do(ctx); panics && !lifecycle.Current(ctx).Command().Handler {
			panic("oops")
		}
		return err
	}
}

// run returns a random run, which can be repeated.
func (s *script) run() func(lifecycle.Observer, string) {
	var opts []lifecycle.Option
	for _, stage := range []lifecycle.Stage{user, page, lifecycle.StageClear} {
		for range rapid.IntRange(0, 2).Draw(s.T, "commands") {
			var optional []lifecycle.CommandOption
			if rapid.Bool().Draw(s.T, "optional") {
				optional = append(optional, lifecycle.Optional())
			}
			opts = append(opts, lifecycle.Module(s.name("module"), lifecycle.On(stage, s.name("command"), s.command(), optional...)))
		}
	}
	if rapid.Bool().Draw(s.T, "clean-up") {
		cleanup := s.command()
		opts = append(opts, lifecycle.On(lifecycle.StageCustomerStart, "open", func(ctx context.Context) error { return lifecycle.Cleanup(ctx, cleanup) }))
	}
	req := rapid.SampledFrom([]lifecycle.Request{
		{Method: "GET", Host: "shop:80", Peer: "[::1]:9", HTTP: &lifecycle.HTTPRecord{Method: "GET", Path: "/bad\xff", Status: 200, Scheme: "http", Proto: "HTTP/2.0"}},
		{RPC: &lifecycle.RPCRecord{Method: "shop.Cart/Get", Code: "INTERNAL"}},
		{Name: "process orders", Consumer: true, Peer: "broker:9092", Attrs: []slog.Attr{slog.Int("n", 1), slog.String("lifecycle.line", "taken")}},
	}).Draw(s.T, "request")
	req.Handler, req.Public = true, rapid.IntRange(0, 3).Draw(s.T, "public") == 0
	result := lifecycle.Result{Route: rapid.SampledFrom([]string{"", "/a/{id}"}).Draw(s.T, "route"), ServerFault: rapid.Bool().Draw(s.T, "fault")}
	if rapid.Bool().Draw(s.T, "result") {
		result.Attrs = []slog.Attr{slog.Int("n", 2)}
	}
	handler, called, random := s.command(), rapid.Bool().Draw(s.T, "called"), rapid.SampledFrom([]int{0, 2}).Draw(s.T, "flags")

	return func(observer lifecycle.Observer, ratio string) {
		app, err := lifecycle.New(append(slices.Clip(opts), lifecycle.Observe(observer))...)
		require.NoError(s, err)
		req := req
		if sampled, _ := strconv.Atoi(ratio); called {
			req.Header = map[string][]string{"traceparent": {fmt.Sprintf("00-%s-%s-0%d", callerTrace, callerSpan, sampled|random)}, "tracestate": {"vendor=1"}}
		}
		rapid.SyncTest(s.T, func(t *rapid.T) {
			call, err := app.Begin(context.Background(), lifecycle.LineCustomer, &req)
			require.NoError(t, err)
			_ = call.Do(handler)
			_ = call.EndAndWait(result)
		})
	}
}

// asText gives each span as text, with names in place of random ids.
func asText(t require.TestingT, spans testkit.Spans) map[string]string {
	names := map[string]string{}
	for _, s := range spans {
		names[string(s.Raw.GetSpanId())] = s.Name
	}
	byName := map[string]string{}
	for _, s := range spans {
		require.Equal(t, spans[0].TraceID, s.TraceID)
		raw := proto.CloneOf(s.Raw)
		if s.TraceID != callerTrace {
			raw.TraceId = nil
		}
		name := s.Name
		if parent, ok := names[string(raw.GetParentSpanId())]; ok {
			raw.ParentSpanId = []byte(parent)
		} else {
			name = "line"
		}
		raw.SpanId = nil
		hideStacks(raw.GetEvents())
		require.NotContains(t, byName, name, "a span came twice, or has lost its parent")
		byName[name] = s.Scope + "\n" + prototext.Format(raw)
	}
	return byName
}

// hideStacks blanks the stacks of panics, which hold addresses.
func hideStacks(events []*tracepb.Span_Event) {
	for _, event := range events {
		for _, attr := range event.GetAttributes() {
			if attr.GetKey() == "exception.stacktrace" {
				attr.Value = &commonpb.AnyValue{}
			}
		}
	}
}

func TestBothRoutesDeliverEqualSpans(t *testing.T) {
	testkit.CaptureLog(t)
	testkit.CleanEnv(t, "OTEL_TRACES_SAMPLER", "parentbased_traceidratio")
	collector := testkit.NewCollector(t)
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP)
	seen, kept := 0, 0
	rapid.Check(t, func(rt *rapid.T) {
		for _, limit := range []string{"ATTRIBUTE_VALUE_LENGTH", "SPAN_ATTRIBUTE_COUNT", "SPAN_EVENT_COUNT", "SPAN_LINK_COUNT", "EVENT_ATTRIBUTE_COUNT", "LINK_ATTRIBUTE_COUNT"} {
			t.Setenv("OTEL_"+limit+"_LIMIT", rapid.SampledFrom([]string{"", "", "", "-1", "0", "1", "2", "7"}).Draw(rt, limit))
		}
		run := (&script{T: rt}).run()
		deliver := func(ratio string, route exporters.Option) map[string]string {
			t.Setenv("OTEL_TRACES_SAMPLER_ARG", ratio)
			tel, err := exporters.Setup(t.Context(), exporters.WithoutGlobals(), route)
			require.NoError(rt, err)
			defer func() { _ = tel.Shutdown(t.Context()) }()
			run(tel, ratio)
			require.NoError(rt, tel.Shutdown(t.Context()))
			spans := collector.Spans()[seen:]
			seen += len(spans)
			return asText(rt, spans)
		}
		equal := func(want, got map[string]string, what string) {
			require.Equal(rt, slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got)), what)
			for name := range want {
				require.Equal(rt, want[name], got[name], "%s: %s", what, name)
			}
		}

		sampled, dropped := deliver("1", nil), deliver("0", nil)
		require.Contains(rt, sampled, "line")
		equal(sampled, deliver("1", exporters.DirectSpans()), "sampled")
		equal(dropped, deliver("0", exporters.DirectSpans()), "not sampled")
		if len(dropped) > 0 {
			kept++
			dropped["line"] = sampled["line"] // it alone says that it was kept
			equal(sampled, dropped, "a kept trace beside a sampled one")
		}
	})
	require.NotZero(t, kept)
}
