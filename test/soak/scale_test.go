package soak_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

const (
	budget     = 100 * time.Millisecond
	causeTotal = "lifecycle_cause_seconds_total"
	// maxCauses is the cap on that series, with room for those that stand for the overflow.
	maxCauses = 500 + 20
)

// page makes the calls of an instrumented driver. A slow request's statement
// names a table of its own, so that no two of their causes are alike.
func page(tracer oteltrace.Tracer) http.HandlerFunc {
	query := func(ctx context.Context, text string, takes time.Duration) {
		_, span := tracer.Start(ctx, "query", oteltrace.WithSpanKind(oteltrace.SpanKindClient),
			oteltrace.WithAttributes(attribute.String("db.system.name", "postgresql"), attribute.String("db.query.text", text)))
		defer span.End()
		time.Sleep(takes)
	}
	letters := strings.NewReplacer("0", "a", "1", "b", "2", "c", "3", "d", "4", "e", "5", "f", "6", "g", "7", "h", "8", "i", "9", "j")
	return func(_ http.ResponseWriter, r *http.Request) {
		ctx, id := r.Context(), r.PathValue("id")
		oteltrace.SpanFromContext(ctx).SetAttributes(attribute.String("user.id", id))
		query(ctx, "SELECT name FROM users WHERE id = "+id, 0)
		switch r.Header.Get("Slow") {
		case "call":
			query(ctx, "SELECT total FROM report_"+letters.Replace(id), 3*budget/2)
		case "sleep":
			time.Sleep(3 * budget / 2)
		}
	}
}

func TestAMillionRequestsLeaveNothingBehind(t *testing.T) {
	logged := testkit.CaptureLog(t)
	newCollector(t, "OTEL_TRACES_SAMPLER", "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG", "0.01")
	token := lifecycle.NewToken[[]byte]("payload")
	s, err := stageline.Start(t.Context(), stageline.WithoutListener(), stageline.Modules(testkit.ReferenceLine(testkit.Nothing)...), stageline.Modules(
		lifecycle.Budget(lifecycle.StageGeneratePage, budget),
		lifecycle.Provide(token, func(ctx context.Context) ([]byte, error) {
			return make([]byte, 512), lifecycle.Cleanup(ctx, testkit.Nothing)
		}),
		lifecycle.Action("/u/{id}", "load", func(ctx context.Context) error {
			_, err := token.Get(ctx)
			return errors.Join(err, lifecycle.Step(ctx, "item "+lifecycle.Param(ctx, "id"), testkit.Nothing))
		}, lifecycle.Timeout(time.Minute))))
	require.NoError(t, err)
	defer func() { _ = s.Shutdown(t.Context()) }()
	tel := s.Telemetry()
	mux := http.NewServeMux()
	mux.Handle("GET /u/{id}", page(tel.TracerProvider().Tracer("driver")))
	h := s.Wrap(mux, httpline.ServerTiming(testkit.Everyone))

	// Of every slowEvery requests, two are slow.
	after := func(from, n, slowEvery int) (f footprint, causes int) {
		load(64, n, func(i int) {
			i += from
			method := []string{"GET", "GET", fmt.Sprint("M", i)}[i%3]
			target := &url.URL{Scheme: "http", Host: fmt.Sprint("host", i), Path: fmt.Sprint([]string{"/u/", "/unknown/"}[i%2], i)}
			header := http.Header{}
			if slow := i % slowEvery; slow == 0 || slow == 6 {
				header.Set("Slow", []string{"call", "sleep"}[slow/6])
			}
			h.ServeHTTP(httptest.NewRecorder(), &http.Request{Method: method, URL: target, Host: target.Host, Header: header})
		})
		require.NoError(t, s.Runner().Run(t.Context(), lifecycle.LineClose)) // waits for clear
		_ = tel.Flush(t.Context())
		f, causes = measure(t, tel), len(testkit.Gather(t, tel.Registry()).Select(causeTotal))
		f.series -= causes
		return f, causes
	}
	// The first part has enough slow requests to fill all that keeps them.
	early, earlyCauses := after(0, 50_000, 60)
	late, lateCauses := after(50_000, 950_000, 600)
	t.Logf("after 50,000: %+v and %d causes; after 1,000,000: %+v and %d causes", early, earlyCauses, late, lateCauses)

	assert.Equal(t, early.series, late.series)
	assert.GreaterOrEqual(t, earlyCauses, 500, "the cap was reached")
	assert.LessOrEqual(t, lateCauses, maxCauses)
	assert.LessOrEqual(t, late.goroutines, early.goroutines+4, "a connection to the collector may have opened")
	// Native buckets and exemplars fill up to their limits, and the runtime keeps spare goroutines.
	assert.LessOrEqual(t, late.heapKiB, early.heapKiB+4<<10)

	series := testkit.Gather(t, tel.Registry())
	assert.Equal(t, 1_000_000, series.Count("lifecycle_http_request_duration_seconds"))
	assert.Positive(t, series.Value(causeTotal, "kind=call"))
	assert.Positive(t, series.Value(causeTotal, "kind=sleep"))
	assert.Positive(t, series.Value("lifecycle_spans_exported_total"))
	assert.Less(t, len(logged.Lines()), 1000, "of 4,800 slow requests")
}
