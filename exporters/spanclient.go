package exporters

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	coltrace "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"
)

// otlpClient sends batches through an official OTLP client.
type otlpClient struct {
	client otlptrace.Client
	http   *http.Client // nil over gRPC
	json   bool
	// resource has no spans. It is the start of each request's ResourceSpans.
	resource *tracepb.ResourceSpans
}

func newOTLPClient(ctx context.Context, to *destination, res *resource.Resource) (*otlpClient, error) {
	c := &otlpClient{json: to.protocol == protocolJSON}
	c.resource = toOTLP(ctx, []sdktrace.ReadOnlySpan{tracetest.SpanStub{Resource: res}.Snapshot()})[0]
	if to.grpc() {
		opts := []otlptracegrpc.Option{
			otlptracegrpc.WithEndpoint(to.target), otlptracegrpc.WithTLSCredentials(to.grpcCredentials()),
			otlptracegrpc.WithHeaders(to.headers), otlptracegrpc.WithDialOption(to.dialOptions()...),
			otlptracegrpc.WithRetry(otlptracegrpc.RetryConfig{}), otlptracegrpc.WithTimeout(0),
		}
		if to.gzip {
			opts = append(opts, otlptracegrpc.WithCompressor("gzip"))
		}
		c.client = otlptracegrpc.NewClient(opts...)
	} else {
		c.http = newHTTPClient(to, func() proto.Message { return new(coltrace.ExportTraceServiceResponse) })
		opts := []otlptracehttp.Option{
			otlptracehttp.WithEndpointURL(to.urlWithoutQuery()), otlptracehttp.WithHeaders(to.headers),
			otlptracehttp.WithHTTPClient(c.http), otlptracehttp.WithRetry(otlptracehttp.RetryConfig{}),
		}
		if to.gzip {
			opts = append(opts, otlptracehttp.WithCompression(otlptracehttp.GzipCompression))
		}
		if c.json {
			opts = append(opts, otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON))
		}
		c.client = otlptracehttp.NewClient(opts...)
	}
	return c, c.client.Start(ctx)
}

func (c *otlpClient) upload(ctx context.Context, b *batch) error {
	request := &tracepb.ResourceSpans{Resource: c.resource.GetResource(), SchemaUrl: c.resource.GetSchemaUrl()}
	for _, spans := range toOTLP(ctx, b.sdk) {
		request.ScopeSpans = append(request.ScopeSpans, spans.GetScopeSpans()...)
	}
	for _, e := range b.encoded {
		spans := &tracepb.ScopeSpans{}
		if c.json {
			if err := proto.Unmarshal(e.data, spans); err != nil {
				return fmt.Errorf("decode spans for JSON: %w", err)
			}
		} else {
			// Unknown fields are written out as they are.
			spans.ProtoReflect().SetUnknown(slices.Clip(e.data))
		}
		spans.Scope = &commonpb.InstrumentationScope{Name: e.scope.Name, Version: e.scope.Version}
		spans.SchemaUrl = e.scope.SchemaURL
		request.ScopeSpans = append(request.ScopeSpans, spans)
	}
	return c.client.UploadTraces(ctx, []*tracepb.ResourceSpans{request})
}

func (c *otlpClient) stop(ctx context.Context) {
	_ = c.client.Stop(ctx) // every span is counted by now
	if c.http != nil {
		c.http.CloseIdleConnections()
	}
}

// toOTLP converts the SDK's spans. The official conversion is internal to the
// OTLP exporter, so that is given a client which only keeps the result.
func toOTLP(ctx context.Context, spans []sdktrace.ReadOnlySpan) []*tracepb.ResourceSpans {
	var keeper keepingClient
	_ = otlptrace.NewUnstarted(&keeper).ExportSpans(ctx, spans) // only the client could fail
	return keeper.spans
}

type keepingClient struct{ spans []*tracepb.ResourceSpans }

func (*keepingClient) Start(context.Context) error { return errors.ErrUnsupported }
func (*keepingClient) Stop(context.Context) error  { return errors.ErrUnsupported }

func (c *keepingClient) UploadTraces(_ context.Context, spans []*tracepb.ResourceSpans) error {
	c.spans = spans
	return nil
}
