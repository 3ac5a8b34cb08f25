package e2e_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

// Real Jaeger takes the spans that are encoded without the SDK, and finds them by their cause.
func TestJaegerTakesDirectSpans(t *testing.T) {
	addrs := freeAddresses(t, 4)
	api, queryGRPC, otlpGRPC, otlpHTTP := addrs[0], addrs[1], addrs[2], addrs[3]
	testkit.Start(t, nil, testkit.Tool(t, "jaeger"), "--config", localCopy(t, "deploy/jaeger/config.yaml",
		"0.0.0.0:16686", api+"\n    grpc:\n      endpoint: "+queryGRPC, "0.0.0.0:4317", otlpGRPC, "0.0.0.0:4318", otlpHTTP,
		"\nservice:\n", "\nservice:\n  telemetry: {metrics: {level: none}}\n"))
	s := &stack{jaeger: "http://" + api}
	awaitServer(t, s.jaeger+"/api/services")

	for protocol, endpoint := range map[string]string{"http/protobuf": otlpHTTP, "http/json": otlpHTTP, "grpc": otlpGRPC} {
		for _, ratio := range []string{"1", "0"} {
			name := protocol + " at " + ratio
			t.Run(name, func(t *testing.T) {
				testkit.CaptureLog(t)
				testkit.CleanEnv(t, "OTEL_SERVICE_NAME", name, "OTEL_EXPORTER_OTLP_ENDPOINT", "http://"+endpoint, "OTEL_EXPORTER_OTLP_PROTOCOL", protocol,
					"OTEL_TRACES_SAMPLER", "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG", ratio)
				id, calleesParent := serveOneSlowRequest(t)

				var spans testkit.Spans
				testkit.Eventually(t, "the whole trace", func() bool { spans = s.trace(t, id); return len(spans) == 5 })
				path, call := "", testkit.Span{}
				for _, part := range []string{"GET /orders/{id}", "generate_page", "handler", "price", "GET"} {
					call = spans.One(t, name+": "+part)
					assert.Equal(t, path, call.Parent, part)
					path = call.ID
				}
				assert.Equal(t, calleesParent, call.ID)

				for operation, tags := range map[string]map[string]string{
					"GET /orders/{id}": {"lifecycle.cause.kind": "call", "lifecycle.cause.name": "GET 127.0.0.1", "http.response.status_code": "200"},
					"handler":          {"lifecycle.cause.kind": "call", "order.gift": "true"},
				} {
					wanted, err := json.Marshal(tags)
					require.NoError(t, err)
					query := url.Values{"service": {name}, "operation": {operation}, "tags": {string(wanted)}}
					found := data[[]jaegerTrace](t, s.jaeger+"/api/traces?"+query.Encode())
					require.Len(t, found, 1, operation)
					assert.Equal(t, id, found[0].TraceID)
				}
			})
		}
	}
}

// serveOneSlowRequest returns its trace id, and the span id that the service it called has seen.
func serveOneSlowRequest(t *testing.T) (traceID, calleesParent string) {
	headers := make(chan string, 1)
	upstream := testkit.Serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		headers <- r.Header.Get("traceparent")
		time.Sleep(300 * time.Millisecond)
	}))
	service, err := stageline.Start(t.Context(), stageline.WithoutListener(), stageline.ExporterOptions(exporters.WithoutGlobals()),
		stageline.Modules(lifecycle.Budget(lifecycle.StageGeneratePage, 50*time.Millisecond)))
	require.NoError(t, err)
	client := &http.Client{Transport: otelhttp.NewTransport(nil, otelhttp.WithPropagators(service.Telemetry().Propagator()))}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /orders/{id}", func(_ http.ResponseWriter, r *http.Request) {
		traceID = lifecycle.Current(r.Context()).TraceID().String()
		span := oteltrace.SpanFromContext(r.Context())
		span.SetAttributes(attribute.Bool("order.gift", true), attribute.String("note", "bad\xffbytes"), attribute.IntSlice("items", []int{1, 2}))
		span.AddEvent("bad\xffbytes")
		assert.NoError(t, lifecycle.Step(r.Context(), "price", func(ctx context.Context) error {
			req, err := http.NewRequestWithContext(ctx, http.MethodGet, upstream+"/prices/7", nil)
			if err == nil {
				_, err = testkit.Try(client, req)
			}
			return err
		}))
	})
	service.Wrap(mux).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/orders/%ff", nil))
	require.NoError(t, service.Shutdown(t.Context()))

	header := <-headers
	require.Len(t, header, len("00-")+32+1+16+len("-00"))
	return traceID, header[36:52]
}
