package exporters_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
)

// serveBesideOwnProvider serves one request with a library's span in it, in a program
// that has set up its own global provider. It returns the spans which that one got.
func serveBesideOwnProvider(t *testing.T, env []string, opts ...exporters.Option) map[string]sdktrace.ReadOnlySpan {
	// The default provider cannot be put back, so one of Setup's takes its place afterwards.
	setUp(t, []string{endpoint, testkit.NewCollector(t).HTTP})
	defer otel.SetTracerProvider(otel.GetTracerProvider())
	recorder := tracetest.NewSpanRecorder()
	otel.SetTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder)))

	testkit.CleanEnv(t, env...)
	s, err := stageline.Start(t.Context(), stageline.WithoutListener(), stageline.ExporterOptions(opts...))
	require.NoError(t, err)
	s.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, span := otel.Tracer("driver").Start(r.Context(), "query")
		span.End()
	})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
	require.NoError(t, s.Shutdown(t.Context()))

	spans := map[string]sdktrace.ReadOnlySpan{}
	for _, span := range recorder.Ended() {
		spans[span.Name()] = span
	}
	return spans
}

func TestWithNoExporterTheProgramsOwnProviderGetsTheWholeTrace(t *testing.T) {
	logged := testkit.CaptureLog(t)
	spans := serveBesideOwnProvider(t, nil)
	require.Contains(t, spans, "query")
	require.Contains(t, spans, "GET")
	assert.Equal(t, spans["handler"].SpanContext().SpanID(), spans["query"].Parent().SpanID())
	assert.Contains(t, logged.String(), "exporters.NewTracerProvider")
}

func TestAProgramIsToldThatItsTracesHaveTwoProviders(t *testing.T) {
	logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
	spans := serveBesideOwnProvider(t, []string{endpoint, c.HTTP})
	require.Len(t, spans, 1)
	assert.Equal(t, c.Spans().One(t, "handler").ID, spans["query"].Parent().SpanID().String())
	assert.Contains(t, logged.String(), "its own global tracer provider")
}

func TestWithoutGlobalsTheProgramsOwnProviderIsNotUsed(t *testing.T) {
	logged := testkit.CaptureLog(t)
	assert.NotContains(t, serveBesideOwnProvider(t, nil, exporters.WithoutGlobals()), "GET")
	assert.Empty(t, logged.String())
}
