package exporters_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
)

const (
	tracesEndpoint = "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"
	insecure       = "OTEL_EXPORTER_OTLP_INSECURE"
	compression    = "OTEL_EXPORTER_OTLP_COMPRESSION"
	headers        = "OTEL_EXPORTER_OTLP_HEADERS"
)

func TestVariablesAsPeopleTypeThem(t *testing.T) {
	const sampler = "OTEL_TRACES_SAMPLER"
	for _, c := range []struct {
		env      []string // $HTTP, $GRPC and its $ADDR stand for the collector
		spans    int
		path     string
		warnings int
	}{
		{[]string{endpoint, "$HTTP/"}, 3, "/v1/traces", 0},
		{[]string{endpoint, "$HTTP/otlp//"}, 3, "/otlp/v1/traces", 0},
		{[]string{endpoint, " $HTTP \r"}, 3, "/v1/traces", 0},
		{[]string{endpoint, "\"$HTTP\"\r", protocol, "HTTP/PROTOBUF", "OTEL_EXPORTER_OTLP_TIMEOUT", "'5000'"}, 3, "/v1/traces", 0},
		{[]string{"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "'$HTTP/a/v1/traces'", endpoint, "$GRPC"}, 3, "/a/v1/traces", 0},
		{[]string{endpoint, "$GRPC/", protocol, " GRPC"}, 3, "", 0},
		{[]string{endpoint, "$GRPC", protocol, "http/protobuf", "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "grpc"}, 3, "", 0},
		{[]string{endpoint, "$HTTP", protocol, `""`, "OTEL_TRACES_EXPORTER", " ", sampler, ""}, 3, "/v1/traces", 0},
		{[]string{endpoint, "$HTTP", "OTEL_TRACES_EXPORTER", "NONE"}, 0, "", 0},
		{[]string{endpoint, "$HTTP", "OTEL_SDK_DISABLED", "True"}, 0, "", 0},
		{[]string{endpoint, "$HTTP", sampler, "ALWAYS_OFF"}, 0, "", 0},
		{[]string{endpoint, "$HTTP", sampler, "TraceIdRatio", sampler + "_ARG", `"0"`}, 0, "", 0},
		{[]string{endpoint, "$HTTP", "OTEL_SDK_DISABLED", "1"}, 3, "/v1/traces", 1},
		{[]string{endpoint, "$HTTP", "OTEL_TRACES_EXPORTER", "jaeger", protocol, "http"}, 3, "/v1/traces", 2},
		{[]string{endpoint, "$HTTP", sampler, "traceidratio", sampler + "_ARG", "0,5"}, 3, "/v1/traces", 1},
		{[]string{endpoint, "$HTTP", sampler + "_ARG", "0", "OTEL_BSP_MAX_QUEUE_SIZE", "-1"}, 3, "/v1/traces", 2},
		{[]string{endpoint, "jaeger:4318", tracesEndpoint, "$HTTP/v1/traces", protocol, "thrift", "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "http/protobuf"}, 3, "/v1/traces", 0},
		{[]string{endpoint, "$GRPC", protocol, "grpc", "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "thrift"}, 3, "", 1},
		{[]string{endpoint, "$GRPC/v1/traces", protocol, "grpc"}, 3, "", 1},
		{[]string{endpoint, "$ADDR", protocol, "grpc", insecure, "TRUE"}, 3, "", 0},
		{[]string{endpoint, "dns:///$ADDR", protocol, "grpc", insecure, "true", compression, "gzip"}, 3, "", 0},
		{[]string{endpoint, "$GRPC", protocol, "grpc", insecure, "false"}, 3, "", 0},
		{[]string{endpoint, "$HTTP", compression, "GZIP", "OTEL_EXPORTER_OTLP_TIMEOUT", "0", "OTEL_BSP_EXPORT_TIMEOUT", "0"}, 3, "/v1/traces", 0},
	} {
		t.Run(strings.Join(c.env, " "), func(t *testing.T) {
			logged, collector := testkit.CaptureLog(t), testkit.NewCollector(t)
			env := slices.Clone(c.env)
			for i := range env {
				env[i] = strings.NewReplacer("$HTTP", collector.HTTP, "$GRPC", collector.GRPC, "$ADDR", strings.TrimPrefix(collector.GRPC, "http://")).Replace(env[i])
			}
			tel := setUp(t, env)
			assert.Equal(t, env[1], os.Getenv(env[0]), "the environment is as it was")
			runOnce(t, tel)
			require.NoError(t, tel.Shutdown(t.Context()))
			assert.Len(t, collector.Spans(), c.spans)
			assert.Equal(t, c.path, strings.Join(collector.Paths(), " "))
			assert.Len(t, logged.Lines(), c.warnings)
			assert.Equal(t, 1, testkit.Gather(t, tel.Registry()).Count("lifecycle_line_duration_seconds"))
		})
	}
}

func TestASettingThatCannotWorkWarnsOnceAndIsIgnored(t *testing.T) {
	for name, values := range map[string][]string{
		compression:                  {"zstd"},
		insecure:                     {"yes"},
		"OTEL_EXPORTER_OTLP_TIMEOUT": {"10s", "-1"},
		headers:                      {"MARKER", "a b=MARKER", "key=MARKER%", "key=MARKER%0A"},

		"OTEL_EXPORTER_OTLP_CERTIFICATE":        {"-----BEGIN MARKER", "env_test.go"},
		"OTEL_EXPORTER_OTLP_CLIENT_KEY":         {"MARKER"},
		"OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE": {"cert.pem"},

		"OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE":        {"delta", "lowmemory"},
		"OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION": {"base2_exponential_bucket_histogram"},
		"OTEL_EXPORTER_OTLP_METRICS_PROTOCOL":                      {"http/json"},

		"OTEL_METRICS_EXEMPLAR_FILTER":      {"always_on"},
		"OTEL_METRIC_EXPORT_INTERVAL":       {"0", "1m"},
		"OTEL_METRIC_EXPORT_TIMEOUT":        {"1.5"},
		"OTEL_METRIC_EXPORT_MAX_BATCH_SIZE": {"0"},
		"OTEL_BSP_SCHEDULE_DELAY":           {"0", "1s", "-5", "99999999999999"},
		"OTEL_BSP_EXPORT_TIMEOUT":           {"30s"},
		"OTEL_BSP_MAX_EXPORT_BATCH_SIZE":    {"0", "4k"},
		"OTEL_ATTRIBUTE_COUNT_LIMIT":        {"many"},
		"OTEL_SPAN_EVENT_COUNT_LIMIT":       {"-2"},
		"OTEL_EXPORTER_JAEGER_ENDPOINT":     {"http://me:MARKER@jaeger"},
		"OTEL_CONFIG_FILE":                  {"otel.yaml"},
	} {
		for _, value := range values {
			t.Run(name+"="+value, func(t *testing.T) {
				logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
				tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_METRICS_EXPORTER", "otlp", name, value}, exporters.Registry(prometheus.NewRegistry()))
				runOnce(t, tel)
				require.NoError(t, tel.Shutdown(t.Context()))
				assert.Len(t, c.Spans(), 3)
				assert.ElementsMatch(t, []string{"/v1/traces", "/v1/metrics"}, c.Paths())
				require.Len(t, logged.Lines(), 1, logged.String())
				assert.Equal(t, name, logged.Lines()[0]["name"])
				assert.NotContains(t, logged.String(), "MARKER")
			})
		}
	}
}

func TestTheGeneralLimitOnAttributesHoldsForEventsAndLinks(t *testing.T) {
	c := testkit.NewCollector(t)
	tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_ATTRIBUTE_COUNT_LIMIT", "1", "OTEL_LINK_ATTRIBUTE_COUNT_LIMIT", "2", "OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT", "'3'"})
	attrs := []attribute.KeyValue{attribute.String("a", "abcdef"), attribute.Int("b", 2), attribute.Int("c", 3)}
	_, span := tel.TracerProvider().Tracer("library").Start(t.Context(), "call", oteltrace.WithAttributes(attrs...), oteltrace.WithLinks(oteltrace.Link{Attributes: attrs}))
	span.AddEvent("event", oteltrace.WithAttributes(attrs...))
	span.End()
	require.NoError(t, tel.Flush(t.Context()))
	got := c.Spans().One(t, "call")
	assert.Equal(t, map[string]string{"a": "abc"}, got.Attrs)
	assert.Len(t, got.Raw.GetEvents()[0].GetAttributes(), 1)
	assert.Len(t, got.Raw.GetLinks()[0].GetAttributes(), 2)
}

func TestTheExemplarFilter(t *testing.T) {
	for filter, want := range map[string]int{"trace_based": 1, "always_off": 0} {
		tel := setUp(t, []string{endpoint, testkit.NewCollector(t).HTTP, "OTEL_METRICS_EXEMPLAR_FILTER", filter})
		runOnce(t, tel)
		assert.Len(t, testkit.Gather(t, tel.Registry()).Exemplars("lifecycle_line_duration_seconds"), want, filter)
	}
}

func TestAnEndpointThatCannotWorkIsAnError(t *testing.T) {
	for value, want := range map[string]string{
		"jaeger:4318":                       `write "http://jaeger:4318"`,
		"127.0.0.1:4318":                    `write "http://127.0.0.1:4318"`,
		"grpc://jaeger:4317":                "write an http or https URL",
		"http://":                           "with a host",
		"me:MARKER@jaeger:4318":             "has no scheme",
		"dns:///jaeger:4317":                "write an http or https URL",
		"http://jaeger:43180000?key=MARKER": "a port from 1 to 65535",
	} {
		testkit.CleanEnv(t, endpoint, value)
		_, err := exporters.Setup(t.Context())
		require.ErrorContains(t, err, endpoint)
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "MARKER")
	}
}

func TestPropagators(t *testing.T) {
	testkit.CaptureLog(t)
	for value, want := range map[string][]string{
		"":                      {"traceparent", "tracestate", "baggage"},
		"TraceContext, baggage": {"traceparent", "tracestate", "baggage"},
		"jaeger,unknown":        {"uber-trace-id"},
		"NONE":                  nil,
	} {
		tel := setUp(t, []string{"OTEL_PROPAGATORS", value, "OTEL_SDK_DISABLED", "true"}, exporters.WithoutGlobals())
		assert.ElementsMatch(t, want, tel.Propagator().Fields(), value)
	}
}

// FuzzEnvironment makes no span and asks for no pushed series, so that nothing is ever sent.
func FuzzEnvironment(f *testing.F) {
	names := []string{
		endpoint, protocol, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_TRACES_EXPORTER", "OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG",
		"OTEL_PROPAGATORS", "OTEL_SDK_DISABLED", "OTEL_RESOURCE_ATTRIBUTES", "OTEL_SERVICE_NAME", "OTEL_BSP_MAX_QUEUE_SIZE",
		headers, compression, "OTEL_EXPORTER_OTLP_TIMEOUT", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "OTEL_BSP_SCHEDULE_DELAY", "OTEL_ATTRIBUTE_COUNT_LIMIT",
	}
	for i := range names {
		for _, value := range []string{`"`, `'"'`, "NaN", "a=b,c", "http://[", "\xff", "0"} {
			f.Add(uint8(i), value)
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, value string) {
		if strings.Contains(value, "\x00") {
			return
		}
		testkit.CaptureLog(t)
		name := names[int(which)%len(names)]
		testkit.CleanEnv(t, endpoint, "http://127.0.0.1:1", "OTEL_TRACES_SAMPLER", "traceidratio", name, value)
		before := slices.Sorted(slices.Values(os.Environ()))
		tel, err := exporters.Setup(t.Context(), exporters.WithoutGlobals())
		require.Equal(t, before, slices.Sorted(slices.Values(os.Environ())))
		if err != nil {
			require.ErrorContains(t, err, name)
			return
		}
		require.NoError(t, tel.Shutdown(t.Context()))
	})
}
