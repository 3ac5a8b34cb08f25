package release_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"runtime/pprof"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/metrics"
)

// telemetry lists the names that real runs leave behind.
func telemetry(t *testing.T) (lines []string) {
	testkit.CaptureLog(t)
	collector := testkit.NewCollector(t)
	// Every run here is slow or fails, and so is kept.
	testkit.CleanEnv(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP, "OTEL_TRACES_SAMPLER", "traceidratio", "OTEL_TRACES_SAMPLER_ARG", "0")
	records, observe := testkit.NewRecords()
	service, err := stageline.Start(t.Context(), stageline.WithoutListener(),
		stageline.ExporterOptions(exporters.WithoutGlobals(), exporters.MetricsOptions(metrics.StandardHTTPDuration())),
		stageline.Modules(observe, lifecycle.Define("{line}", "{stage}"), lifecycle.Budget("{stage}", time.Nanosecond),
			lifecycle.Budget(lifecycle.StageGeneratePage, 20*time.Millisecond),
			lifecycle.Module("{module}", lifecycle.On("{stage}", "{command}", func(ctx context.Context) error {
				for range 1001 {
					_ = lifecycle.Step(ctx, "{step}", testkit.Nothing)
				}
				return io.EOF
			}, lifecycle.Optional()))))
	require.NoError(t, err)
	lines = serveHTTP(t, service)
	serveCalls(t, service, records)
	require.NoError(t, service.Shutdown(t.Context()))

	for _, span := range collector.Spans() {
		if span.Name == "library" {
			continue
		}
		lines = append(lines, fmt.Sprint("span ", span.Name, ", ", span.Kind))
		for key := range span.Attrs {
			lines = append(lines, "attribute "+key)
		}
	}
	for _, family := range testkit.Gather(t, service.Telemetry().Registry()) {
		var labels []string
		for _, label := range family.GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
		if name := family.GetName(); strings.HasPrefix(name, "lifecycle_") || strings.HasPrefix(name, "http_") {
			lines = append(lines, fmt.Sprintf("series %s{%s}, %s", name, strings.Join(labels, ","), family.GetType()))
		}
	}
	return lines
}

// serveHTTP returns the names in Server-Timing.
func serveHTTP(t *testing.T, service *stageline.Service) (lines []string) {
	h := service.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { httpline.SetRoute(r.Context(), "/{route}") }),
		httpline.ServerTiming(testkit.Everyone), httpline.ChooseLine(func(*http.Request) lifecycle.Line { return "{line}" }))
	require.NoError(t, service.Runner().Run(t.Context(), "{line}"))
	for _, method := range []string{http.MethodGet, "BREW"} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(method, "http://shop.example:80/", nil)
		r.Header.Set("User-Agent", "test")
		h.ServeHTTP(w, r)
		for _, name := range testkit.ServerTiming(t, w.Header()).Names() {
			// Which commands and steps fit into the header depends on their times.
			if !strings.Contains(name, ".") {
				lines = append(lines, "server-timing "+strings.NewReplacer("%7B", "{", "%7D", "}").Replace(name))
			}
		}
	}
	return lines
}

// serveCalls makes the calls of other transports, with each form of cause.
func serveCalls(t *testing.T, service *stageline.Service, records testkit.Records) {
	serve := func(req lifecycle.Request, handler func(context.Context) error) *lifecycle.Cause {
		for len(records) > 0 {
			<-records
		}
		req.Handler = true
		call, err := service.Runner().Begin(t.Context(), lifecycle.LineCustomer, &req)
		require.NoError(t, err)
		_ = call.Do(handler) // some are meant to fail
		call.End(lifecycle.Result{ServerFault: true})
		return records.Next(t).Cause
	}
	const method = "{service}/{method}"
	rpc := lifecycle.Request{Route: method, RPC: &lifecycle.RPCRecord{Method: method, Code: "INTERNAL"}}
	serve(rpc, func(ctx context.Context) error { return lifecycle.Cleanup(ctx, testkit.Fail(io.EOF)) })
	serve(lifecycle.Request{RPC: &lifecycle.RPCRecord{Method: "_OTHER"}, URL: &url.URL{Path: "/unknown"}}, testkit.Nothing)
	serve(lifecycle.Request{Name: "{name}", Consumer: true, Peer: "broker.example"}, testkit.Nothing)

	tracer := service.Telemetry().TracerProvider().Tracer("library")
	calls := func(n int, each time.Duration) func(context.Context) error {
		return func(ctx context.Context) error {
			for range n {
				_, span := tracer.Start(ctx, "library", oteltrace.WithSpanKind(oteltrace.SpanKindClient))
				time.Sleep(each)
				span.End()
			}
			return nil
		}
	}
	serve(rpc, calls(1001, 0))
	// A busy machine may yield another cause than the one that is meant.
	testkit.Eventually(t, "a repeated call with its line of code", func() bool {
		cause := serve(rpc, calls(10, 20*time.Millisecond))
		return cause.Count > 0 && cause.Frame.File != ""
	})
	testkit.Eventually(t, "an unknown cause", func() bool {
		return serve(rpc, func(context.Context) error {
			pprof.SetGoroutineLabels(context.Background()) // which hides this goroutine from the sampler
			time.Sleep(30 * time.Millisecond)
			return nil
		}).Reason != ""
	})
}
