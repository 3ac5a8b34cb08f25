package exporters

import (
	"context"
	"time"

	colmetrics "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	coltrace "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"
)

// answer is what came of one request to a collector. The OTLP clients return no
// more than an error's text, so the transports read the answer themselves, and
// leave it in the request's context. Its texts are fit to be logged.
type answer struct {
	known bool // a transport has filled it in

	failure   string // why the request as a whole failed; empty if it did not
	hint      string
	retryable bool
	tooLarge  bool
	pause     time.Duration // from Retry-After or RetryInfo

	// These two are a partial success. A message with nothing rejected is a warning.
	rejected int64
	message  string
}

// answerOf reads the response to a request that the collector took, at least in part.
func answerOf(response proto.Message, s secrets) (a answer) {
	switch r := response.(type) {
	case *coltrace.ExportTraceServiceResponse:
		a.rejected, a.message = r.GetPartialSuccess().GetRejectedSpans(), r.GetPartialSuccess().GetErrorMessage()
	case *colmetrics.ExportMetricsServiceResponse:
		a.rejected, a.message = r.GetPartialSuccess().GetRejectedDataPoints(), r.GetPartialSuccess().GetErrorMessage()
	}
	a.message = s.hide(a.message)
	return a
}

// lostOf returns how many of the request's n spans the collector does not have.
func (a answer) lostOf(n int) int {
	if a.failure != "" {
		return n
	}
	return int(min(max(a.rejected, 0), int64(n)))
}

type answerKey struct{}

func leaveAnswer(ctx context.Context, a answer) {
	if place, ok := ctx.Value(answerKey{}).(*answer); ok {
		a.known = true
		*place = a
	}
}

const (
	hintPorts       = "OTLP over HTTP is usually on port 4318, and gRPC (OTEL_EXPORTER_OTLP_PROTOCOL=grpc) on 4317"
	hintUnreachable = "is the collector up? " + hintPorts
	hintNotOTLP     = "the endpoint is not an OTLP receiver; is it the port of a UI, or a login page? " + hintPorts
	hintPath        = "OTEL_EXPORTER_OTLP_ENDPOINT gets /v1/traces or /v1/metrics appended, and the _TRACES_ and _METRICS_ forms do not. " + hintPorts
	hintCredentials = "check the credentials in OTEL_EXPORTER_OTLP_HEADERS"
	hintThrottled   = "the collector is overloaded or limits its clients; scale it, or sample less"
	hintRefused     = "the collector's own log may say more"
	hintTooLarge    = "raise the collector's limit, or set OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT for spans and OTEL_METRIC_EXPORT_MAX_BATCH_SIZE for series"
	hintTLS         = "write http:// for a collector without TLS; for a private authority, set OTEL_EXPORTER_OTLP_CERTIFICATE"
)
