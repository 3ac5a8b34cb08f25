package viewer_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/trace"
)

func collecting(sampler sdktrace.Sampler) lifecycle.Option {
	return lifecycle.Observe(trace.New(exporters.NewTracerProvider(sampler)))
}

// library starts a span as an instrumented library would.
func library(ctx context.Context, name string, kind oteltrace.SpanKind, attrs ...attribute.KeyValue) (context.Context, oteltrace.Span) {
	tracer := oteltrace.SpanFromContext(ctx).TracerProvider().Tracer("library")
	return tracer.Start(ctx, name, oteltrace.WithSpanKind(kind), oteltrace.WithAttributes(attrs...))
}

func query(ctx context.Context, statement string, took time.Duration) {
	_, span := library(ctx, "query", oteltrace.SpanKindClient, attribute.String("db.system.name", "postgresql"), attribute.String("db.query.text", statement))
	defer span.End()
	time.Sleep(took)
}

func TestAttributesThatHoldSecretsAreWithheld(t *testing.T) {
	for _, key := range []string{
		"http.request.header.authorization", "url.path", "rpc.response.metadata.token", "rpc.grpc.response.metadata.token",
		"db.connection_string", "graphql.document",
	} {
		synctest.Test(t, func(t *testing.T) {
			v := open()
			get(handling(newApp(t, v, collecting(sdktrace.NeverSample())), func(ctx context.Context) {
				oteltrace.SpanFromContext(ctx).SetAttributes(attribute.String(key, "MARKER"))
			}), "/orders")
			page := get(v, "/?run=1").Body.String()
			require.Contains(t, page, key)
			require.NotContains(t, page, "MARKER", key)
		})
	}
}

func TestRepeatedCallsFoldIntoOneRowWithoutLiterals(t *testing.T) {
	for name, sampler := range map[string]sdktrace.Sampler{"sampled": sdktrace.AlwaysSample(), "not sampled": sdktrace.NeverSample()} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				v := open()
				get(handling(newApp(t, v, collecting(sampler)), func(ctx context.Context) {
					oteltrace.SpanFromContext(ctx).SetAttributes(
						attribute.String("plan", "<script>"), attribute.String("db.statement", "DELETE FROM carts WHERE owner = 'MARKER'"),
						attribute.String("db.query.parameter.0", "MARKER"), attribute.String("url.full", "https://api.example.com/MARKER?key=MARKER"))
					for id := range 30 {
						query(ctx, fmt.Sprintf("SELECT * FROM items WHERE note = 'MARKER' AND id = %d", id), 20*ms)
						query(ctx, "UPDATE seen SET name = 'MARKER'", ms)
					}
					_ = lifecycle.Step(ctx, "prices", func(ctx context.Context) error {
						ctx, outer := library(ctx, "refresh", oteltrace.SpanKindInternal)
						defer outer.End()
						var parallel sync.WaitGroup
						for range 4 {
							parallel.Go(func() { query(ctx, "SELECT * FROM prices", 10*ms) })
						}
						parallel.Wait()
						outer.SetStatus(codes.Error, "MARKER")
						return nil
					})
				}), "/orders")

				const items, seen, prices = "SELECT * FROM items WHERE note = ? AND id = ?", "UPDATE seen SET name = ?", "SELECT * FROM prices"
				require.Equal(t, []call{
					{Summary: items, Count: 30, Duration: 600}, {Summary: seen, Count: 30, Duration: 30},
					{Summary: "refresh", Step: "prices", Count: 1, Failures: 1, Duration: 10},
					{Summary: prices, Step: "prices", Count: 4, Depth: 1, Duration: 10},
				}, read[causeLookup](t, v, "run=1").Runs[0].Stages[0].Commands[0].Calls)
				page := get(v, "/?run=1").Body.String()
				require.Equal(t, []string{
					"handler budget 500 ms", items + " ×30", seen + " ×30", "prices", ".refresh 1 failed", ".." + prices + " ×4",
				}, rows(page))
				require.Contains(t, page, culprit(items))
				require.Contains(t, page, `<bdi>plan</bdi> <bdi class="value">&lt;script&gt;</bdi>`)
				for _, query := range []string{"", "run=1", "format=json", "run=1&format=json"} {
					require.NotContains(t, get(v, "/?"+query).Body.String(), "MARKER")
				}
			})
		})
	}
}

// The file pins the names of the fields that other runs leave empty.
func TestJSONOfACauseKeepsItsShape(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, frame := open(), lifecycle.Frame{Function: "example.com/shop/orders.count", File: "example.com/shop/orders/orders.go", Line: 31}
		app := newApp(t, v, collecting(sdktrace.NeverSample()), lifecycle.Observe(editing(func(rec *lifecycle.Record) {
			rec.Cause.Frame, rec.Cause.Stack = frame, []lifecycle.Frame{frame} // no sampler works on synctest's clock
		})))
		handling(app, func(ctx context.Context) {
			require.NoError(t, lifecycle.Cleanup(ctx, takes(2*ms)))
			oteltrace.SpanFromContext(ctx).SetAttributes(attribute.Int("orders.count", 6))
			for range 6 {
				query(ctx, "SELECT * FROM items WHERE order_id = $1", 100*ms)
			}
		}).ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(inTrace(t.Context()), http.MethodGet, "/orders", nil))
		time.Sleep(time.Second)
		requireGolden(t, "cause", regexp.MustCompile(`"start":"[^"]*"`).ReplaceAll(get(v, "/?format=json&run=1").Body.Bytes(), []byte(`"start":""`)))
	})
}
