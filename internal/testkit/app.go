package testkit

import (
	"context"
	"flag"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/lifecycle"
)

// Nothing is a command that succeeds at once.
func Nothing(context.Context) error { return nil }

// Hang is a command that waits for its cancellation.
func Hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// Fail returns a command that fails with err.
func Fail(err error) func(context.Context) error { return func(context.Context) error { return err } }

// Take returns a command that takes d, or less if it is cancelled. It is meant
// for the fake clock of testing/synctest, or for a duration that is under test.
func Take(d time.Duration) func(context.Context) error {
	return func(ctx context.Context) error {
		select {
		case <-time.After(d):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Everyone accepts every request.
func Everyone(*http.Request) bool { return true }

// App builds a Runner.
func App(t testing.TB, opts ...lifecycle.Option) *lifecycle.Runner {
	t.Helper()
	app, err := lifecycle.New(opts...)
	require.NoError(t, err)
	return app
}

// Records is an observer that queues up to 4,096 final records.
type Records chan *lifecycle.Record

// NewRecords returns the queue, and the option that fills it.
func NewRecords() (Records, lifecycle.Option) {
	records := make(Records, 4096)
	return records, lifecycle.Observe(lifecycle.ObserverFunc(func(rec *lifecycle.Record) { records <- rec }))
}

// Next waits for a run to end.
func (r Records) Next(t testing.TB) *lifecycle.Record {
	t.Helper()
	select {
	case rec := <-r:
		return rec
	case <-time.After(Patience):
		require.FailNow(t, "no run ended")
		return nil
	}
}

// Outcomes maps the names of the commands that ran to how they ended.
func Outcomes(rec *lifecycle.Record) map[string]string {
	outcomes := map[string]string{}
	for _, s := range rec.Stages {
		for _, c := range s.Commands {
			if c.Outcome != lifecycle.OutcomeSkipped {
				outcomes[c.Plan.String()] = c.Outcome.String()
			}
		}
	}
	return outcomes
}

// Serve runs h on loopback until the test ends, and returns its URL.
func Serve(t testing.TB, h http.Handler) string {
	srv := httptest.NewServer(h)
	t.Cleanup(srv.Close)
	return srv.URL
}

// ReferenceLine is the customer line with 1, 3, 3, 1 and 1 commands that call fn.
func ReferenceLine(fn func(context.Context) error) []lifecycle.Option {
	var opts []lifecycle.Option
	for _, stage := range ReferenceStages {
		for _, name := range stage.Commands {
			opts = append(opts, lifecycle.On(stage.Stage, name, fn))
		}
	}
	return opts
}

// ReferenceStages are the stages of [ReferenceLine].
var ReferenceStages = []struct {
	Stage    lifecycle.Stage
	Commands []string
}{
	{lifecycle.StageCustomerStart, []string{"request_id"}},
	{lifecycle.StageResolveUserDeps, []string{"session", "region", "flags"}},
	{lifecycle.StageResolvePageDeps, []string{"catalog", "stock", "reviews"}},
	{lifecycle.StageGeneratePage, []string{"render"}},
	{lifecycle.StageClear, []string{"audit"}},
}

// SeedProperties fixes rapid's seed, unless -rapid.seed or RAPID_SEED gives another.
// Call it from TestMain.
func SeedProperties() {
	if os.Getenv("RAPID_SEED") == "" {
		_ = flag.Set("rapid.seed", "1")
	}
	_ = flag.Set("rapid.nofailfile", "true")
}
