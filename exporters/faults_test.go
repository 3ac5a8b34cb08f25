package exporters_test

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	coltrace "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

const (
	lostTotal     = "lifecycle_spans_lost_total"
	exportedTotal = "lifecycle_spans_exported_total"
)

func hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

func TestEverySpanIsCountedWhateverTheCollectorDoes(t *testing.T) {
	partly, err := proto.Marshal(&coltrace.ExportTraceServiceResponse{PartialSuccess: &coltrace.ExportTracePartialSuccess{RejectedSpans: 1, ErrorMessage: "too old"}})
	require.NoError(t, err)
	for name, fault := range map[string]http.HandlerFunc{
		"down":    func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"hanging": hang,
		"throttling": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
		},
		"rejecting": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadRequest) },
	} {
		t.Run(name, func(t *testing.T) {
			logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
			tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_BSP_MAX_QUEUE_SIZE", "100", "OTEL_BSP_SCHEDULE_DELAY", "5", "OTEL_BSP_EXPORT_TIMEOUT", "150"})
			url, sent := testkit.Serve(t, wrap(t, tel)), 0
			send := func(n int) {
				for range n {
					require.Equal(t, 200, testkit.Get(t, url).Status)
					sent += 3
				}
			}
			value := func(name string, labels ...string) int {
				return int(testkit.Gather(t, tel.Registry()).Value(name, labels...))
			}

			c.Break(fault)
			send(150)
			testkit.Eventually(t, "every span to be given up", func() bool { return value(lostTotal) == sent })
			assert.Positive(t, value(lostTotal, "reason=export_failed"))
			var failures []map[string]string
			for _, line := range logged.Lines() {
				if line["error"] != "" {
					failures = append(failures, line)
				}
			}
			require.Len(t, failures, 1)
			assert.Equal(t, c.HTTP, failures[0]["endpoint"])
			assert.LessOrEqual(t, len(logged.Lines()), 2)

			c.Break(nil)
			testkit.Eventually(t, "spans to flow again", func() bool { send(1); return value(exportedTotal) > 0 })
			_ = tel.Shutdown(t.Context())
			assert.Equal(t, sent, value(lostTotal)+value(exportedTotal))
			assert.GreaterOrEqual(t, len(c.Spans()), value(exportedTotal))
		})
	}
	t.Run("accepting a part", func(t *testing.T) {
		testkit.CaptureLog(t)
		c := testkit.NewCollector(t)
		c.Break(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/x-protobuf")
			_, _ = w.Write(partly)
		})
		tel := setUp(t, []string{endpoint, c.HTTP})
		runOnce(t, tel)
		require.ErrorContains(t, tel.Flush(t.Context()), "1 spans could not be exported")
		assert.EqualValues(t, 2, testkit.Gather(t, tel.Registry()).Value(exportedTotal))
	})
}

func TestTheWrongProtocolForAPortGivesOneClearLine(t *testing.T) {
	c := testkit.NewCollector(t)
	for name, url := range map[string]string{"grpc": c.HTTP, "http/protobuf": c.GRPC} {
		logged := testkit.CaptureLog(t)
		tel := setUp(t, []string{endpoint, url, protocol, name, "OTEL_EXPORTER_OTLP_TIMEOUT", "100"})
		for range 2 {
			runOnce(t, tel)
			require.Error(t, tel.Flush(t.Context()))
		}
		// net/http has its own word for it when a gRPC server speaks before it is asked.
		lines := slices.DeleteFunc(logged.Lines(), func(line map[string]string) bool { return strings.HasPrefix(line["msg"], "Unsolicited response") })
		require.Len(t, lines, 1)
		assert.Equal(t, name, lines[0]["protocol"])
		assert.Contains(t, lines[0]["hint"], "4317")
		assert.EqualValues(t, 6, testkit.Gather(t, tel.Registry()).Value(lostTotal))
	}
}

func TestShutdownFlushesEvenWithAContextThatHasEnded(t *testing.T) {
	c := testkit.NewCollector(t)
	tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_BSP_SCHEDULE_DELAY", "3600000"})
	app := testkit.App(t, lifecycle.Observe(tel),
		lifecycle.Module("b", lifecycle.On(lifecycle.StageInit, "connect", testkit.Fail(io.EOF))),
		lifecycle.On(lifecycle.StageClose, "flush", testkit.Nothing))
	ctx, cancel := context.WithCancel(t.Context())
	require.ErrorIs(t, httpline.Serve(ctx, app, &http.Server{Addr: "127.0.0.1:0"}), io.EOF)
	cancel()
	require.NoError(t, tel.Shutdown(ctx))
	assert.Equal(t, []string{"close", "close > close", "close > close > flush", "init", "init > init", "init > init > connect"}, c.Spans().Paths())
}

func TestShutdownGivesUpOnACollectorThatNeverAnswers(t *testing.T) {
	c := testkit.NewCollector(t)
	c.Break(hang)
	const hour = "3600000"
	tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_EXPORTER_OTLP_TIMEOUT", hour, "OTEL_BSP_EXPORT_TIMEOUT", hour})
	runOnce(t, tel)
	require.ErrorContains(t, tel.Shutdown(context.Background()), "3 spans could not be exported")
	assert.EqualValues(t, 3, testkit.Gather(t, tel.Registry()).Value(lostTotal, "reason=shutdown"))
}
