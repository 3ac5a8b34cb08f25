package stageline_test

import (
	"errors"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/trace/viewer"
)

func TestTheDefaultPortGivesWayToAFreeOne(t *testing.T) {
	// If this fails, something else on the machine has the port, which serves as well.
	holder, err := net.Listen("tcp", "localhost:9464")
	log := setUp(t, portVariable, "")
	start(t)
	address := secondAddress(t, log)
	require.False(t, strings.HasSuffix(address, ":9464"), address)
	assert.Subset(t, log.Lines()[0], map[string]string{"level": "WARN", "address": address})
	assert.Contains(t, log.Lines()[0]["msg"], portVariable)
	assert.Equal(t, http.StatusOK, testkit.Get(t, "http://"+address+"/healthz").Status)

	if err == nil {
		require.NoError(t, holder.Close())
		log = testkit.CaptureLog(t)
		start(t)
		assert.Equal(t, holder.Addr().String(), secondAddress(t, log))
		assert.Len(t, log.Lines(), 1)
	}
}

func TestAPortThatWasAskedForMustWork(t *testing.T) {
	_, taken, err := net.SplitHostPort(listen(t).Addr().String())
	require.NoError(t, err)
	for _, port := range []string{taken, "http", "65536", "-1", "9464.0"} {
		setUp(t, hostVariable, "127.0.0.1", portVariable, port)
		s, err := stageline.Start(t.Context())
		assert.Nil(t, s)
		assert.ErrorContains(t, err, portVariable)
		assert.ErrorContains(t, err, port)
	}
}

func TestQuotesAroundTheAddressAreDropped(t *testing.T) {
	log := setUp(t, hostVariable, `"127.0.0.1"`, portVariable, " '0'\r")
	start(t)
	assert.Equal(t, "http://"+secondAddress(t, log)+"/debug/lifecycle/", log.Lines()[0]["viewer"])
}

func TestWithoutListenerLeavesTheHandler(t *testing.T) {
	log := setUp(t, portVariable, "not read")
	s := start(t, stageline.WithoutListener())
	assert.Empty(t, log.String())
	get(s.Wrap(pages()), "/users/1")
	assert.Equal(t, 1, testkit.Scrape(t, testkit.Serve(t, s.Handler())+"/metrics").Count(requests))
}

func TestOnlyTheViewerIsKeptFromOtherMachines(t *testing.T) {
	setUp(t)
	h := start(t).Handler() // get comes from an address that is not loopback
	assert.Equal(t, http.StatusForbidden, get(h, "/debug/lifecycle/").Code)
	for _, path := range []string{"/metrics", "/healthz", "/readyz"} {
		assert.Equal(t, http.StatusOK, get(h, path).Code, path)
	}
	h = start(t, stageline.ViewerOptions(viewer.Allow(testkit.Everyone))).Handler()
	assert.Equal(t, http.StatusOK, get(h, "/debug/lifecycle/").Code)
}

type brokenCollector struct{ desc *prometheus.Desc }

func (c brokenCollector) Describe(ch chan<- *prometheus.Desc) { ch <- c.desc }
func (c brokenCollector) Collect(ch chan<- prometheus.Metric) {
	ch <- prometheus.NewInvalidMetric(c.desc, errors.New("the database is down"))
}

func TestTheProgramsOwnSeriesAreServedToo(t *testing.T) {
	register := func(t *testing.T, c prometheus.Collector) {
		prometheus.MustRegister(c)
		t.Cleanup(func() { prometheus.Unregister(c) })
	}
	scrape := func(t *testing.T, s *stageline.Service) testkit.Series {
		orders := prometheus.NewCounter(prometheus.CounterOpts{Name: "orders_total"})
		register(t, orders)
		orders.Add(3)
		get(s.Wrap(pages()), "/users/1")
		series := testkit.Scrape(t, testkit.Serve(t, s.Handler())+"/metrics")
		assert.Equal(t, 3.0, series.Value("orders_total"))
		assert.Equal(t, 1, series.Count(requests))
		return series
	}

	t.Run("and the runtime's only once", func(t *testing.T) {
		log := setUp(t)
		assert.Len(t, scrape(t, start(t, stageline.WithoutListener())).Select("go_goroutines"), 1)
		assert.Empty(t, log.String())
	})
	t.Run("beside a collector that fails", func(t *testing.T) {
		log := setUp(t)
		register(t, brokenCollector{prometheus.NewDesc("pool_size", "", nil, nil)})
		s := start(t, stageline.WithoutListener())
		scrape(t, s)
		get(s.Handler(), "/metrics")
		require.Len(t, log.Lines(), 1)
		assert.Contains(t, log.Lines()[0]["error"], "the database is down")
	})
	t.Run("from a registry that is also stageline's", func(t *testing.T) {
		log, shared, before := setUp(t), prometheus.NewRegistry(), prometheus.DefaultRegisterer
		prometheus.DefaultRegisterer = shared
		t.Cleanup(func() { prometheus.DefaultRegisterer = before })
		scrape(t, start(t, stageline.WithoutListener(), stageline.ExporterOptions(exporters.Registry(shared))))
		assert.Empty(t, log.String())
	})
}
