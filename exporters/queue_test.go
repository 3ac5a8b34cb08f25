package exporters_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	oteltrace "go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

const (
	batchSize = "OTEL_BSP_MAX_EXPORT_BATCH_SIZE"
	queueSize = "OTEL_BSP_MAX_QUEUE_SIZE"
	delay     = "OTEL_BSP_SCHEDULE_DELAY"
	anHour    = "3600000"
)

// runLarge makes three spans for each run, one of them with an attribute of that many bytes.
func runLarge(t *testing.T, tel *exporters.Telemetry, runs, bytes int) {
	t.Helper()
	payload := attribute.String("payload", strings.Repeat("x", bytes))
	app := testkit.App(t, lifecycle.Observe(tel), lifecycle.On(user, "a", func(ctx context.Context) error {
		oteltrace.SpanFromContext(ctx).SetAttributes(payload)
		return nil
	}))
	for range runs {
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
	}
}

func TestTheSizeOfBatches(t *testing.T) {
	for _, c := range []struct {
		env                  []string
		runs, least, largest int
	}{
		{nil, 400, 510, 512},
		{[]string{batchSize, "4096"}, 1400, 4095, 4096},
		{[]string{batchSize, "9000"}, 3001, 9000, 9000},
		{[]string{batchSize, "2"}, 5, 2, 2},
		{[]string{queueSize, "60"}, 15, 30, 30},
	} {
		t.Run(strings.Join(c.env, "="), func(t *testing.T) {
			onBothRoutes(t, func(t *testing.T, route exporters.Option) {
				collector, sizes := testkit.NewCollector(t), make(chan int, 100)
				collector.Break(func(w http.ResponseWriter, r *http.Request) {
					before := len(collector.Spans())
					collector.Accept(w, r)
					sizes <- len(collector.Spans()) - before
				})
				tel := setUp(t, append([]string{endpoint, collector.HTTP, delay, anHour}, c.env...), route)
				runLarge(t, tel, c.runs, 1)
				assert.GreaterOrEqual(t, <-sizes, c.least, "a full batch leaves without a flush")
				require.NoError(t, tel.Shutdown(t.Context()))
				assert.Len(t, collector.Spans(), 3*c.runs)
				for len(sizes) > 0 {
					assert.LessOrEqual(t, <-sizes, c.largest)
				}
			})
		})
	}
}

func TestABatchThatIsNotFullLeavesAfterTheDelay(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		c := testkit.NewCollector(t)
		tel := setUp(t, []string{endpoint, c.HTTP, delay, "10"}, route)
		for i := range 3 {
			runOnce(t, tel)
			testkit.Eventually(t, "the spans", func() bool { return len(c.Spans()) == 3*(i+1) })
		}
	})
}

func TestTheQueueIsBoundedInBytes(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		logged, c, release := testkit.CaptureLog(t), testkit.NewCollector(t), make(chan struct{})
		var received atomic.Int64
		c.Break(func(_ http.ResponseWriter, r *http.Request) { <-release; received.Add(r.ContentLength) })
		tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_EXPORTER_OTLP_TIMEOUT", "0"}, route)
		runLarge(t, tel, 50, 1<<20)
		close(release)
		require.NoError(t, tel.Flush(t.Context()))
		assert.InDelta(t, 31.5*(1<<20), received.Load(), 1<<19, "32 MiB wait")
		assert.Equal(t, 150, count(t, tel, exportedTotal)+count(t, tel, lostTotal, "reason=queue_full"))
		assert.Equal(t, 1, strings.Count(logged.String(), "spans are being lost"))
	})
}

func TestRequestsStayWithinWhatGRPCTakesByDefault(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		c := testkit.NewCollector(t)
		tel := setUp(t, []string{endpoint, c.GRPC, protocol, "grpc"}, route)
		runLarge(t, tel, 100, 50<<10)
		require.NoError(t, tel.Flush(t.Context()))
		assert.Len(t, c.Spans(), 300)
	})
}

func TestRequestsShrinkToWhatACollectorTakes(t *testing.T) {
	const limit = 100 << 10
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
		var refused atomic.Int64
		c.Break(func(w http.ResponseWriter, r *http.Request) {
			if r.ContentLength > limit {
				refused.Add(1)
				w.WriteHeader(http.StatusRequestEntityTooLarge)
				return
			}
			c.Accept(w, r)
		})
		tel := setUp(t, []string{endpoint, c.HTTP, delay, anHour}, route)
		for round := 1; round <= 2; round++ {
			runLarge(t, tel, 100, 5<<10)
			require.NoError(t, tel.Flush(t.Context()))
			assert.Len(t, c.Spans(), 300*round)
			assert.EqualValues(t, 3, refused.Load(), "the limit is remembered")
		}
		assert.Empty(t, logged.String())

		runLarge(t, tel, 1, limit)
		_ = tel.Flush(t.Context()) // so large a span fills a batch, which may have failed already
		assert.Equal(t, 1, count(t, tel, lostTotal), "only the span that can never fit")
		assert.Len(t, c.Spans(), 602)
		assert.Contains(t, logged.String(), "OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT")

		addr := serveGRPC(t, "tcp", "127.0.0.1:0", grpc.MaxRecvMsgSize(limit))
		tel = setUp(t, []string{endpoint, "http://" + addr.String(), protocol, "grpc"}, route)
		runLarge(t, tel, 100, 5<<10)
		require.NoError(t, tel.Flush(t.Context()))
		assert.Equal(t, 300, count(t, tel, exportedTotal))
	})
}

func TestJSON(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		c, bodies := testkit.NewCollector(t), make(chan []byte, 1)
		c.Break(func(_ http.ResponseWriter, r *http.Request) {
			assert.Equal(t, "application/json", r.Header.Get("Content-Type"))
			body, _ := io.ReadAll(r.Body)
			bodies <- body
		})
		tel := setUp(t, []string{endpoint, c.HTTP, protocol, "http/json"}, route)
		testkit.Get(t, testkit.Serve(t, wrap(t, tel)), "traceparent", traceparent)
		testkit.Eventually(t, "the export", func() bool { return tel.Flush(t.Context()) == nil && len(bodies) > 0 })

		var request struct {
			ResourceSpans []struct {
				ScopeSpans []struct {
					Scope struct{ Name string }
					Spans []struct{ Name, TraceID string }
				}
			}
		}
		require.NoError(t, json.Unmarshal(<-bodies, &request))
		scope := request.ResourceSpans[0].ScopeSpans[0]
		assert.Equal(t, "github.com/stageline/stageline/trace", scope.Scope.Name)
		assert.Len(t, scope.Spans, 3)
		assert.Contains(t, scope.Spans, struct{ Name, TraceID string }{"GET", strings.ToUpper(callerTrace)})
	})
}

func TestTheConsolePrintsTheSameOnBothRoutes(t *testing.T) {
	type printedSpan struct {
		Name                         string
		SpanKind, ChildSpanCount     int
		Status, InstrumentationScope json.RawMessage
		SpanContext, Parent          struct{ TraceFlags string }
		Events, Links                []struct {
			Name       string
			Attributes json.RawMessage
		}
		Attributes []printedAttribute
	}
	var printed [][]printedSpan
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		testkit.CaptureLog(t)
		out, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
		require.NoError(t, err)
		defer func() { _ = out.Close() }()
		c, stdout := testkit.NewCollector(t), os.Stdout
		os.Stdout = out
		tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_TRACES_EXPORTER", "console,otlp"}, route)
		os.Stdout = stdout

		_ = testkit.App(t, lifecycle.Observe(tel), lifecycle.On(user, "a", func(ctx context.Context) error {
			span := oteltrace.SpanFromContext(ctx)
			span.SetAttributes(attribute.Bool("own.b", true), attribute.Float64("own.f", 0.5), attribute.Int("own.i", -1))
			span.AddEvent("event", oteltrace.WithAttributes(attribute.String("s", "text")))
			span.AddLink(oteltrace.Link{SpanContext: span.SpanContext(), Attributes: []attribute.KeyValue{attribute.Int("i", 1)}})
			return errors.New("no")
		})).Run(t.Context(), lifecycle.LineCustomer)
		require.NoError(t, tel.Shutdown(t.Context()))
		assert.Equal(t, 3, count(t, tel, exportedTotal), "a span counts once, however many exporters it goes to")

		data, err := os.ReadFile(out.Name())
		require.NoError(t, err)
		var spans []printedSpan
		for line := range strings.Lines(string(data)) {
			var span printedSpan
			require.NoError(t, json.Unmarshal([]byte(line), &span))
			// The others have durations, and an order that is no promise.
			span.Attributes = slices.DeleteFunc(span.Attributes, func(a printedAttribute) bool { return !strings.HasPrefix(a.Key, "own.") })
			spans = append(spans, span)
		}
		require.Len(t, spans, 3)
		printed = append(printed, spans)
	})
	require.Len(t, printed, 2)
	assert.ElementsMatch(t, printed[0], printed[1])
}

type printedAttribute struct {
	Key   string
	Value json.RawMessage
}

func TestOnlyTheSDKsRouteReachesSpanProcessors(t *testing.T) {
	c := testkit.NewCollector(t)
	for name, row := range map[string]struct {
		direct, byOption bool
		seen             int
	}{"the default": {false, false, 3}, "direct": {true, false, 0}, "direct, but with a processor": {true, true, 3}} {
		recorder := tracetest.NewSpanRecorder()
		var opts []exporters.Option
		if row.byOption {
			opts = append(opts, exporters.SpanProcessor(recorder))
		}
		if row.direct {
			opts = append(opts, exporters.DirectSpans())
		}
		tel := setUp(t, []string{endpoint, c.HTTP}, opts...)
		if !row.byOption {
			tel.TracerProvider().(*sdktrace.TracerProvider).RegisterSpanProcessor(recorder)
		}
		runOnce(t, tel)
		require.NoError(t, tel.Flush(t.Context()))
		assert.Len(t, recorder.Ended(), row.seen, name)
		assert.Equal(t, 3, count(t, tel, exportedTotal), name)
	}

	recorder := tracetest.NewSpanRecorder()
	runOnce(t, setUp(t, nil, exporters.SpanProcessor(recorder)))
	assert.Len(t, recorder.Ended(), 3, "a processor gets spans without any exporter")
}
