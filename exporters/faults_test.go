package exporters_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

const (
	lostTotal     = "lifecycle_spans_lost_total"
	exportedTotal = "lifecycle_spans_exported_total"
)

func hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// onBothRoutes runs test with the SDK's spans, and with spans encoded from the record.
func onBothRoutes(t *testing.T, test func(t *testing.T, route exporters.Option)) {
	t.Run("sdk", func(t *testing.T) { test(t, nil) })
	t.Run("direct", func(t *testing.T) { test(t, exporters.DirectSpans()) })
}

func count(t *testing.T, tel *exporters.Telemetry, name string, labels ...string) int {
	return int(testkit.Gather(t, tel.Registry()).Value(name, labels...))
}

// exportLines leaves out what other packages log.
func exportLines(logged *testkit.Log) []map[string]string {
	return slices.DeleteFunc(logged.Lines(), func(line map[string]string) bool { return line["endpoint"] == "" })
}

func throttle(seconds string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", seconds)
		w.WriteHeader(http.StatusTooManyRequests)
	}
}

func refuseGRPC(err func(context.Context) error) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, _ any, _ *grpc.UnaryServerInfo, _ grpc.UnaryHandler) (any, error) {
		return nil, err(ctx)
	}
}

func withRetryInfo(t *testing.T, code codes.Code, delay time.Duration) error {
	s, err := status.New(code, "slow down").WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(delay)})
	require.NoError(t, err)
	return s.Err()
}

func TestEverySpanIsCountedWhateverTheCollectorDoes(t *testing.T) {
	for name, fault := range map[string]struct {
		http http.HandlerFunc
		grpc func(context.Context) error
	}{
		"down":            {http: func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }},
		"hanging":         {http: hang},
		"throttling":      {http: throttle("1")},
		"rejecting":       {http: func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadRequest) }},
		"gRPC down":       {grpc: testkit.Fail(status.Error(codes.Unavailable, "down"))},
		"gRPC hanging":    {grpc: testkit.Hang},
		"gRPC throttling": {grpc: testkit.Fail(withRetryInfo(t, codes.Unavailable, 50*time.Millisecond))},
	} {
		t.Run(name, func(t *testing.T) {
			onBothRoutes(t, func(t *testing.T, route exporters.Option) {
				logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
				to := []string{endpoint, c.HTTP}
				c.Break(fault.http)
				if fault.grpc != nil {
					to = []string{endpoint, c.GRPC, protocol, "grpc"}
					c.BreakGRPC(refuseGRPC(fault.grpc))
				}
				tel := setUp(t, append(to, "OTEL_BSP_MAX_QUEUE_SIZE", "96", "OTEL_BSP_SCHEDULE_DELAY", "50", "OTEL_BSP_EXPORT_TIMEOUT", "150"), route)
				h, sent := wrap(t, tel), 0
				send := func(n int) {
					for range n {
						w := httptest.NewRecorder()
						h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
						require.Equal(t, 200, w.Code)
						sent += 3
					}
				}

				send(150)
				testkit.Eventually(t, "every span to be given up", func() bool { return count(t, tel, lostTotal) == sent })
				assert.Positive(t, count(t, tel, lostTotal, "reason=export_failed"))
				failures := exportLines(logged)
				require.Len(t, failures, 1)
				assert.Equal(t, to[1], failures[0]["endpoint"])
				assert.LessOrEqual(t, strings.Count(logged.String(), "spans are being lost"), 1)

				c.Break(nil)
				c.BreakGRPC(nil)
				testkit.Eventually(t, "spans to flow again", func() bool { send(1); return count(t, tel, exportedTotal) > 0 })
				_ = tel.Shutdown(t.Context())
				assert.Equal(t, sent, count(t, tel, lostTotal)+count(t, tel, exportedTotal))
				assert.GreaterOrEqual(t, len(c.Spans()), count(t, tel, exportedTotal))
			})
		})
	}
}

func TestABatchOutlastsAShortOutage(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
		c.Break(func(http.ResponseWriter, *http.Request) {
			c.Break(nil)
			panic(http.ErrAbortHandler)
		})
		tel := setUp(t, []string{endpoint, c.HTTP}, route)
		runOnce(t, tel)
		require.NoError(t, tel.Flush(t.Context()))
		assert.Len(t, c.Spans(), 3)
		assert.Empty(t, logged.String())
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
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		c := testkit.NewCollector(t)
		c.Break(hang)
		tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_EXPORTER_OTLP_TIMEOUT", "0", "OTEL_BSP_EXPORT_TIMEOUT", "0"}, route)
		runOnce(t, tel)
		ctx := context.Background() // the three seconds of Shutdown itself
		if route != nil {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, 100*time.Millisecond)
			defer cancel()
		}
		require.ErrorContains(t, tel.Shutdown(ctx), "3 spans could not be exported")
		assert.Equal(t, 3, count(t, tel, lostTotal, "reason=shutdown"))
		assert.Equal(t, 3, count(t, tel, lostTotal))
	})
}

func TestSpansAroundAShutdownAreCounted(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, route exporters.Option) {
		c := testkit.NewCollector(t)
		tel := setUp(t, []string{endpoint, c.HTTP}, route)
		tracer := tel.TracerProvider().Tracer("library")
		app := testkit.App(t, lifecycle.Observe(tel), lifecycle.On(user, "a", testkit.Nothing))
		_, open := tracer.Start(t.Context(), "open")

		const workers, runs = 4, 200
		var started, all sync.WaitGroup
		started.Add(workers)
		for range workers {
			all.Go(func() {
				for i := range runs {
					if i == 10 {
						started.Done()
					}
					assert.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))
				}
			})
		}
		started.Wait()
		_ = tel.Shutdown(t.Context())
		all.Wait()
		open.End()
		_, late := tracer.Start(t.Context(), "late")
		late.End()
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer))

		assert.Len(t, c.Spans(), count(t, tel, exportedTotal))
		assert.Equal(t, 3*(workers*runs+1)+2, count(t, tel, exportedTotal)+count(t, tel, lostTotal, "reason=shutdown"))
	})
}
