package main_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

func TestShop(t *testing.T) {
	binary := testkit.Build(t, "./examples/shop")
	t.Run("pages", func(t *testing.T) { pages(t, binary) })
	t.Run("each switch of the plain page has its cause", func(t *testing.T) { plainPage(t, binary) })
	t.Run("SIGTERM under load loses nothing", func(t *testing.T) { sigtermUnderLoad(t, binary) })
	t.Run("a second signal ends it at once", func(t *testing.T) { secondSignal(t, binary) })
}

func set(t *testing.T, url, fault string) testkit.Response {
	t.Helper()
	return testkit.Do(t, http.DefaultClient, http.MethodPost, url+"/faults", strings.NewReader("set="+fault),
		"Content-Type", "application/x-www-form-urlencoded")
}

func pages(t *testing.T, binary string) {
	c := testkit.NewCollector(t)
	shop, url := testkit.StartShop(t, binary, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + c.HTTP})

	resp := testkit.Get(t, url+"/p/3")
	assert.Contains(t, resp.Body, "Metronome")
	assert.Contains(t, resp.Body, " in stock")
	timings := testkit.ServerTiming(t, resp.Header)
	assert.Subset(t, timings.Names(), []string{"resolve_user_deps.load", "resolve_page", "resolve_page_deps.stock", "generate_page.handler.render", "total"})
	assert.Equal(t, 404, testkit.Get(t, url+"/products/404").Status)

	assert.Equal(t, 400, set(t, url, "catalog:burning").Status)
	assert.Equal(t, 200, set(t, url, "recommendations:fail").Status, "it is optional")
	assert.Equal(t, 500, set(t, url, "catalog:fail").Status)
	assert.Equal(t, 200, set(t, url, "catalog:stuck").Status)
	freed := make(chan int)
	go func() {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
		resp, _ := testkit.Try(http.DefaultClient, req)
		freed <- resp.Status
	}()
	testkit.Eventually(t, "the stuck stage to show", func() bool {
		return testkit.Scrape(t, url+"/metrics").Value("lifecycle_stage_oldest_running_seconds", "stage=resolve_page_deps") > .1
	})
	set(t, url, "catalog:ok")
	assert.Equal(t, 200, <-freed)

	shop.Signal(os.Interrupt)
	require.Zero(t, shop.Wait())
	id, _ := timings.IDs()
	spans := c.Spans().Of(id)
	assert.Contains(t, spans.Paths(), "GET /products/{id} > resolve_page_deps > stock > GET /stock/{id} > resolve_page_deps > count")
	assert.Equal(t, "shop inventory", spans.One(t, "stock").Service+" "+spans.One(t, "count").Service)
}

func plainPage(t *testing.T, binary string) {
	_, url := testkit.StartShop(t, binary, []string{"OTEL_TRACES_SAMPLER=always_off"})
	assert.Equal(t, 400, testkit.Get(t, url+"/orders?slow=burning").Status)
	for slow, want := range map[string]string{
		"lock":     "waiting for a lock in orders.(*Book).countView (orders.go:",
		"cpu":      "computing in orders.receiptCode (orders.go:",
		"upstream": "waiting for the network in orders.(*Book).deliveryDays (orders.go:",
		"queries":  "waiting for 40 calls of SELECT count(*) FROM items WHERE order_id = ? in orders.countItems (orders.go:",
	} {
		link := regexp.MustCompile(`id="waterfall" href="([^"]+)"`).FindStringSubmatch(testkit.Get(t, url+"/orders?slow="+slow).Body)
		require.NotNil(t, link, slow)
		var found struct {
			Runs []struct{ Cause struct{ Text string } }
		}
		testkit.Eventually(t, "the run to end", func() bool {
			require.NoError(t, json.Unmarshal([]byte(testkit.Get(t, url+link[1]+"&format=json").Body), &found))
			return len(found.Runs) == 1
		})
		assert.Contains(t, found.Runs[0].Cause.Text, want)
	}
}

func sigtermUnderLoad(t *testing.T, binary string) {
	c := testkit.NewCollector(t)
	shop, url := testkit.StartShop(t, binary, []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + c.HTTP, "OTEL_BSP_SCHEDULE_DELAY=3600000"})

	var answered atomic.Int64
	var clients sync.WaitGroup
	for range 16 {
		clients.Go(func() {
			// Each keeps its one connection, so all that it sends has been accepted;
			// and a POST is never tried again behind our back.
			client := &http.Client{Transport: &http.Transport{}}
			defer client.CloseIdleConnections()
			for i := range 5000 {
				req, _ := http.NewRequestWithContext(t.Context(), []string{http.MethodGet, http.MethodPost}[i%2], url+"/products/1", nil)
				resp, err := testkit.Try(client, req)
				if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
					return
				}
				if !assert.NoError(t, err) {
					return
				}
				assert.Equal(t, []int{200, 405}[i%2], resp.Status)
				answered.Add(1)
			}
		})
	}
	testkit.Eventually(t, "load", func() bool { return answered.Load() > 160 })
	shop.Signal(syscall.SIGTERM)
	clients.Wait()
	require.Zero(t, shop.Wait())

	assert.Equal(t, fmt.Sprint(answered.Load()), shop.Await(`entries=(\d+)`), "clear ran for each")
	spans := c.Spans()
	for _, name := range []string{"handler", "load", "write"} {
		assert.Len(t, spans.Named(name), int(answered.Load()), name)
	}
	assert.Len(t, spans.Named("flush"), 1)
}

func secondSignal(t *testing.T, binary string) {
	shop, url := testkit.StartShop(t, binary, nil, "-shutdown-delay", "1h")
	shop.Signal(syscall.SIGTERM)
	testkit.Eventually(t, "readiness to fail", func() bool { return testkit.Get(t, url+"/readyz").Status == 503 })
	assert.Equal(t, 200, testkit.Get(t, url).Status)
	assert.Equal(t, 200, testkit.Get(t, url+"/healthz").Status)
	shop.Signal(syscall.SIGTERM)
	assert.Equal(t, 1, shop.Wait())
}
