package stacks_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/trace"
)

// begin is an instrumented client's call that takes d. Its span lasts until the
// result is closed, as those of otelhttp and otelpgx do.
func begin(ctx context.Context, d time.Duration, attrs ...attribute.KeyValue) (_ context.Context, closeResult func()) {
	ctx, span := oteltrace.SpanFromContext(ctx).TracerProvider().Tracer("library").
		Start(ctx, "call", oteltrace.WithSpanKind(oteltrace.SpanKindClient), oteltrace.WithAttributes(attrs...))
	<-time.After(d)
	return ctx, func() { span.End() }
}

func get(ctx context.Context, d time.Duration) (closeBody func()) {
	_, closeBody = begin(ctx, d, attribute.String("http.request.method", "GET"), attribute.String("server.address", "prices"))
	return closeBody
}

func query(ctx context.Context, table string, d time.Duration) (closeRows func()) {
	ctx, closeRows = begin(ctx, time.Microsecond, attribute.String("db.query.summary", "SELECT "+table))
	_, end := begin(ctx, 0, attribute.String("db.query.summary", "a part of "+table))
	bareQuery(d)
	end()
	return closeRows
}

// slowDatabase takes that long to connect.
type slowDatabase time.Duration

func (slowDatabase) Driver() driver.Driver { return nil }

func (d slowDatabase) Connect(context.Context) (driver.Conn, error) {
	time.Sleep(time.Duration(d))
	return nil, sql.ErrConnDone
}

func bareQuery(d time.Duration) {
	db := sql.OpenDB(slowDatabase(d))
	_ = db.PingContext(context.Background())
	_ = db.Close()
}

const quick = time.Millisecond

func queryForEachRow(ctx context.Context) {
	defer query(ctx, "orders", quick)()
	for range 100 {
		query(ctx, "items", slow/100)()
	}
}

func TestACallThatIsOnlyLeftOpenIsNotTheCause(t *testing.T) {
	for name, c := range map[string]struct {
		handler func(context.Context)
		want    string
	}{
		"a query for each open row": {queryForEachRow, "repeated_call SELECT items 100"},
		"a slow query beside an open body": {func(ctx context.Context) {
			defer get(ctx, quick)()
			query(ctx, "orders", slow)()
		}, "call SELECT orders 1"},
		"a bare query beside an open body": {func(ctx context.Context) {
			defer get(ctx, quick)()
			bareQuery(slow)
		}, "database stacks_test.slowDatabase.Connect 0"},
		"a sleep beside an open body": {func(ctx context.Context) {
			defer get(ctx, quick)()
			nap(slow)
		}, "sleep stacks_test.nap 0"},
		"a bare request beside open rows": {func(ctx context.Context) {
			defer query(ctx, "orders", quick)()
			logRequests(silentUpstream()).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
		}, "network "},
		"rows that are all closed at the end": {func(ctx context.Context) {
			for range 10 {
				defer query(ctx, "orders", slow/10)()
			}
		}, "repeated_call SELECT orders 10"},
		"a slow query with a shorter one in parallel": {func(ctx context.Context) {
			var wg sync.WaitGroup
			wg.Go(func() { query(ctx, "orders", slow)() })
			wg.Go(func() { time.Sleep(quick); query(ctx, "items", slow*9/10)() })
			wg.Wait()
		}, "call SELECT orders 1"},
		"a slow query with a later one in the background": {func(ctx context.Context) {
			go func() { time.Sleep(quick); get(ctx, slow*9/10)() }()
			query(ctx, "orders", slow)()
		}, "call SELECT orders 1"},
		"a query for each open row, in a goroutine": {func(ctx context.Context) {
			var wg sync.WaitGroup
			wg.Go(func() { queryForEachRow(ctx) })
			wg.Wait()
		}, "repeated_call SELECT items 100"},
		"more open rows than a record has spans": {func(ctx context.Context) {
			defer query(ctx, "orders", quick)()
			for range 1500 {
				query(ctx, "items", slow/1500)()
			}
		}, "repeated_call SELECT items"},
		"a slow request": {func(ctx context.Context) { get(ctx, slow)() }, "call GET prices 1"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newService(t, lifecycle.Budget(lifecycle.StageGeneratePage, budget),
					lifecycle.Observe(trace.New(exporters.NewTracerProvider(sdktrace.NeverSample()))))
				cause := s.serve(c.handler)
				require.NotNil(t, cause)
				assert.Contains(t, fmt.Sprint(summary(cause), " ", cause.Count), c.want)
			})
		})
	}
}
