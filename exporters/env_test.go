package exporters_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
)

func TestVariablesAsPeopleTypeThem(t *testing.T) {
	const sampler = "OTEL_TRACES_SAMPLER"
	for _, c := range []struct {
		env      []string // $HTTP and $GRPC stand for the collector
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
	} {
		t.Run(strings.Join(c.env, " "), func(t *testing.T) {
			logged, collector := testkit.CaptureLog(t), testkit.NewCollector(t)
			env := slices.Clone(c.env)
			for i := range env {
				env[i] = strings.NewReplacer("$HTTP", collector.HTTP, "$GRPC", collector.GRPC).Replace(env[i])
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

func TestAnEndpointThatCannotWorkIsAnError(t *testing.T) {
	for value, want := range map[string]string{
		"jaeger:4318":           `write "http://jaeger:4318"`,
		"127.0.0.1:4318":        `write "http://127.0.0.1:4318"`,
		"grpc://jaeger:4317":    "write an http or https URL",
		"http://":               "with a host",
		"me:MARKER@jaeger:4318": "has no scheme",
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
