package soak_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace/viewer"
)

// chaos is a service whose clients say what is to go wrong, and where.
type chaos struct {
	url string
	// Clients that leave have connections of their own, since net/http may fail the
	// next request on a connection with the cancellation of the last.
	client, leaver         *http.Client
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
	case "leave", "outlast":
		cancel, _ := c.leaving.Load(query.Get("id"))
		cancel.(context.CancelFunc)()
		<-ctx.Done()
		if query.Get("do") == "outlast" {
			time.Sleep(50 * time.Millisecond)
		}
		return ctx.Err()
	}
	return nil
}

func (c *chaos) send(t *testing.T, i int) {
	random := rand.New(rand.NewPCG(1, uint64(i)))
	do := []string{"ok", "ok", "ok", "ok", "ok", "panic", "leave", "outlast"}[random.IntN(8)]
	in := []string{"request_id", "session", "flags", "stock", "render"}[random.IntN(5)]
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c.leaving.Store(strconv.Itoa(i), cancel)
	defer c.leaving.Delete(strconv.Itoa(i))
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("%s/page?do=%s&in=%s&id=%d", c.url, do, in, i), nil)
	want, stays := map[string]int{"ok": 200, "panic": 500}[do]
	if !stays {
		_, _ = testkit.Try(c.leaver, req)
		return
	}
	resp, err := testkit.Try(c.client, req)
	assert.Equal(t, want, resp.Status, "%s in %s: %v", do, in, err)
}

func TestFaultsUnderLoad(t *testing.T) {
	t.Run("sdk", func(t *testing.T) { faultsUnderLoad(t, nil) })
	t.Run("direct", func(t *testing.T) { faultsUnderLoad(t, exporters.DirectSpans()) })
}

func faultsUnderLoad(t *testing.T, route exporters.Option) {
	const clients, each, maxPending = 32, 2000, 128
	logged := testkit.CaptureLog(t)
	collector := newCollector(t, "OTEL_BSP_SCHEDULE_DELAY", "50", "OTEL_BSP_EXPORT_TIMEOUT", "500")
	tel, err := exporters.Setup(t.Context(), route)
	require.NoError(t, err)
	defer func() { _ = tel.Shutdown(t.Context()) }()
	c := &chaos{client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients}}, leaver: &http.Client{Transport: &http.Transport{}}}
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
	mux := http.NewServeMux()
	mux.HandleFunc("GET /page", accept)
	h := httpline.Wrap(app, mux, httpline.MaxPendingClear(maxPending), httpline.OnError(func(http.ResponseWriter, *http.Request, error) {}))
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
	assert.Equal(t, 1, strings.Count(logged.String(), "could not export spans"))
	assert.LessOrEqual(t, len(logged.Lines()), 2, logged.String())
}

type stalledWriter struct {
	http.ResponseWriter
	until <-chan struct{}
}

func (w stalledWriter) Write([]byte) (int, error) {
	<-w.until
	return 0, io.ErrClosedPipe
}
