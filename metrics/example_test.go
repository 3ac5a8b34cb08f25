package metrics_test

import (
	"log"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
)

func Example() {
	registry := prometheus.NewRegistry()

	series, err := metrics.New(registry)
	if err != nil {
		log.Fatal(err)
	}
	app, err := lifecycle.New(lifecycle.Observe(series))
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.Handle("/", httpline.Wrap(app, http.NotFoundHandler()))
	// Without OpenMetrics, a default scrape gets no exemplars.
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{EnableOpenMetrics: true}))
}
