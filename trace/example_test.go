package trace_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/trace"
)

// A provider of your own keeps slow and failed runs, and collects other libraries'
// spans, if package exporters builds it.
func Example() {
	exporter := tracetest.NewInMemoryExporter()
	sampler := sdktrace.ParentBased(sdktrace.TraceIDRatioBased(0))

	tp := exporters.NewTracerProvider(sampler, sdktrace.WithBatcher(exporter))
	defer func() { _ = tp.Shutdown(context.Background()) }()

	app, err := lifecycle.New(
		lifecycle.Observe(trace.New(tp)),
		lifecycle.On(lifecycle.StageResolveUserDeps, "session", func(context.Context) error { return errors.New("no store") }),
	)
	if err != nil {
		log.Print(err)
		return
	}
	_ = app.Run(context.Background(), lifecycle.LineCustomer)
	_ = tp.ForceFlush(context.Background())

	for _, span := range exporter.GetSpans() {
		fmt.Println(span.Name)
	}
	// Output:
	// session
	// resolve_user_deps
	// customer
}
