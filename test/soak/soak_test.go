package soak_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"math/rand/v2"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/trace/viewer"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// footprint is what must not grow with the number of requests.
type footprint struct{ heapKiB, goroutines, series int }

func measure(t *testing.T, tel *exporters.Telemetry) footprint {
	series := testkit.Gather(t, tel.Registry()).Len()
	runtime.GC()
	runtime.GC() // the second empties the pools
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	return footprint{int(mem.HeapAlloc >> 10), runtime.NumGoroutine(), series}
}

func setUp(t *testing.T, env ...string) (*exporters.Telemetry, *testkit.Collector) {
	c := testkit.NewCollector(t)
	c.Break(accept) // a collector that kept the spans would be the leak
	testkit.CleanEnv(t, append(env, "OTEL_EXPORTER_OTLP_ENDPOINT", c.HTTP)...)
	tel, err := exporters.Setup(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { _ = tel.Shutdown(t.Context()) })
	return tel, c
}

func accept(http.ResponseWriter, *http.Request) {}

// load calls send n times, from a few goroutines.
func load(clients, n int, send func(i int)) {
	var next atomic.Int64
	var wg sync.WaitGroup
	for range clients {
		wg.Go(func() {
			for i := next.Add(1); i <= int64(n); i = next.Add(1) {
				send(int(i))
			}
		})
	}
	wg.Wait()
}

func TestAMillionRequestsLeaveNothingBehind(t *testing.T) {
	tel, _ := setUp(t, "OTEL_TRACES_SAMPLER", "parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG", "0.01")
	token := lifecycle.NewToken[[]byte]("payload")
	app := testkit.App(t, append(testkit.ReferenceLine(testkit.Nothing), lifecycle.Observe(tel, viewer.New()),
		lifecycle.Provide(token, func(ctx context.Context) ([]byte, error) {
			return make([]byte, 512), lifecycle.Cleanup(ctx, testkit.Nothing)
		}),
		lifecycle.Action("/u/{id}", "load", func(ctx context.Context) error {
			_, err := token.Get(ctx)
			return errors.Join(err, lifecycle.Step(ctx, "item "+lifecycle.Param(ctx, "id"), testkit.Nothing))
		}, lifecycle.Timeout(time.Minute)))...)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /u/{id}", accept)
	h := httpline.Wrap(app, mux, httpline.ServerTiming(testkit.Everyone))

	after := func(from, n int) footprint {
		load(8, n, func(i int) {
			i += from
			method := []string{"GET", "GET", fmt.Sprint("M", i)}[i%3]
			target := fmt.Sprint("http://host", i, []string{"/u/", "/unknown/"}[i%2], i)
			h.ServeHTTP(httptest.NewRecorder(), &http.Request{Method: method, URL: parse(target), Host: fmt.Sprint("host", i), Header: http.Header{}})
		})
		require.NoError(t, app.Run(t.Context(), lifecycle.LineClose)) // waits for clear
		_ = tel.Flush(t.Context())
		return measure(t, tel)
	}
	early, late := after(0, 10_000), after(10_000, 990_000)
	t.Logf("after 10,000: %+v; after 1,000,000: %+v", early, late)
	assert.Equal(t, early.series, late.series)
	assert.LessOrEqual(t, late.goroutines, early.goroutines+4, "a connection to the collector may have opened")
	// Native buckets and exemplars fill up to their limits, and the runtime keeps spare goroutines.
	assert.LessOrEqual(t, late.heapKiB, early.heapKiB+4<<10)
	assert.Equal(t, 1_000_000, testkit.Gather(t, tel.Registry()).Count("lifecycle_http_request_duration_seconds"))
}

func parse(target string) *url.URL {
	u, _ := url.Parse(target)
	return u
}

// chaos is a service whose clients say what is to go wrong, and where.
type chaos struct {
	url                    string
	client                 *http.Client
	entered, cleared, peak atomic.Int64
	leaving                sync.Map // request id -> context.CancelFunc
}

func (c *chaos) command(ctx context.Context) error {
	run, query := lifecycle.Current(ctx), httpline.Request(ctx).URL.Query()
	if run.Stage() == lifecycle.StageClear {
		defer c.cleared.Add(1)
		if pending := c.entered.Load() - c.cleared.Load(); pending > c.peak.Load() {
			c.peak.Store(pending)
		}
		return testkit.Take(100 * time.Millisecond)(ctx) // slower than the traffic
	}
	if run.Command().Name != query.Get("in") {
		return nil
	}
	switch query.Get("do") {
	case "panic":
		panic("asked to")
	case "leave", "linger":
		cancel, _ := c.leaving.Load(query.Get("id"))
		cancel.(context.CancelFunc)()
		<-ctx.Done()
		if query.Get("do") == "linger" {
			time.Sleep(50 * time.Millisecond)
		}
		return ctx.Err()
	}
	return nil
}

func (c *chaos) send(t *testing.T, i int) {
	random := rand.New(rand.NewPCG(1, uint64(i)))
	do := []string{"ok", "ok", "ok", "ok", "ok", "panic", "leave", "linger"}[random.IntN(8)]
	in := []string{"request_id", "session", "flags", "stock", "render"}[random.IntN(5)]
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c.leaving.Store(strconv.Itoa(i), cancel)
	defer c.leaving.Delete(strconv.Itoa(i))
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("%s/?do=%s&in=%s&id=%d", c.url, do, in, i), nil)
	resp, err := testkit.Try(c.client, req)
	if want := map[string]int{"ok": 200, "panic": 500}[do]; want != 0 {
		assert.Equal(t, want, resp.Status, "%s in %s: %v", do, in, err)
	}
}

func TestFaultsUnderLoad(t *testing.T) {
	const clients, each, maxPending = 32, 2000, 128
	logged := testkit.CaptureLog(t)
	tel, collector := setUp(t, "OTEL_BSP_SCHEDULE_DELAY", "50", "OTEL_BSP_EXPORT_TIMEOUT", "500")
	c := &chaos{client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients}}}
	var spans, accepted atomic.Int64
	app := testkit.App(t, append(testkit.ReferenceLine(c.command), lifecycle.Observe(tel, viewer.New(), lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
		n := 1 + len(testkit.Outcomes(rec))
		for _, s := range rec.Stages {
			if s.Outcome != lifecycle.OutcomeSkipped {
				n++
			}
		}
		spans.Add(int64(n))
	})))...)
	h := httpline.Wrap(app, http.HandlerFunc(accept), httpline.MaxPendingClear(maxPending), httpline.OnError(func(http.ResponseWriter, *http.Request, error) {}))
	srv := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { c.entered.Add(1); h.ServeHTTP(w, r) }))
	defer srv.Close()
	c.url = srv.URL

	// A scraper that never gets further than the first bytes.
	scraped := make(chan struct{})
	defer close(scraped)
	go tel.MetricsHandler().ServeHTTP(stalledWriter{httptest.NewRecorder(), scraped}, httptest.NewRequest(http.MethodGet, "/", nil))

	before := measure(t, tel)
	up := func(_ http.ResponseWriter, _ *http.Request) { accepted.Add(1) }
	for phase, fault := range []http.HandlerFunc{
		up,
		func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
		},
		up,
	} {
		accepted.Store(0)
		collector.Break(fault)
		load(clients, each, func(i int) { c.send(t, phase*each+i) })
		now := measure(t, tel)
		t.Logf("phase %d: %+v", phase, now)
		assert.Less(t, now.heapKiB, before.heapKiB+32<<10, "the queue of spans is the largest part")
	}
	srv.Close()
	require.NoError(t, app.Run(t.Context(), lifecycle.LineClose))
	_ = tel.Shutdown(t.Context())

	series := testkit.Gather(t, tel.Registry())
	exported, lost := series.Value("lifecycle_spans_exported_total"), series.Value("lifecycle_spans_lost_total")
	t.Logf("%d spans: %.0f exported, %.0f lost; at most %d requests not yet cleared", spans.Load(), exported, lost, c.peak.Load())
	assert.EqualValues(t, spans.Load(), exported+lost)
	assert.Positive(t, lost)
	assert.Positive(t, accepted.Load(), "exports came back")
	assert.EqualValues(t, 5*each, c.cleared.Load())
	assert.Less(t, c.peak.Load(), int64(2*maxPending+4*clients))
	assert.LessOrEqual(t, len(logged.Lines()), 2)
}

type stalledWriter struct {
	http.ResponseWriter
	until <-chan struct{}
}

func (w stalledWriter) Write([]byte) (int, error) {
	<-w.until
	return 0, io.ErrClosedPipe
}
