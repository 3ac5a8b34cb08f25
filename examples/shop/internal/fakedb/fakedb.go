// Package fakedb stands in for a database driver that OpenTelemetry instruments,
// as otelsql and otelpgx do. It knows nothing of stageline.
package fakedb

import (
	"context"
	"hash/crc32"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

// roundTrip is what any statement takes, so that many small ones cost more than one large.
const roundTrip = 18 * time.Millisecond

// Query takes one round trip under a client span, and returns a number from 1 to 4
// that depends only on the statement.
func Query(ctx context.Context, statement string) (int, error) {
	tracer := trace.SpanFromContext(ctx).TracerProvider().Tracer("fakedb")
	_, span := tracer.Start(ctx, "query", trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(
		attribute.String("db.system.name", "postgresql"), attribute.String("db.query.text", statement)))
	defer span.End()
	select {
	case <-time.After(roundTrip):
		return int(crc32.ChecksumIEEE([]byte(statement))%4) + 1, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}
