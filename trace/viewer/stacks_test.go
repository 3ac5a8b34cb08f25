package viewer_test

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/stacks"
)

//go:noinline
func awaitLock(mu *sync.Mutex, line chan<- int) {
	_, _, here, _ := runtime.Caller(0)
	line <- here + 2
	mu.Lock()
	defer mu.Unlock()
}

func TestAStuckRequestShowsWhereItWaitsAndThenWhyItWasSlow(t *testing.T) {
	sampler, err := stacks.New()
	require.NoError(t, err)
	defer sampler.Shutdown()
	v, lines := open(), make(chan int)
	var mu sync.Mutex
	h := handling(newApp(t, v, traced(sdktrace.NeverSample()), lifecycle.Observe(sampler)), func(context.Context) { awaitLock(&mu, lines) })
	mu.Lock()
	var request sync.WaitGroup
	request.Go(func() { get(h, "/ledger") })
	place := fmt.Sprintf(">viewer/<wbr>stacks_test.go:%d<", <-lines)

	var found []fault
	testkit.Eventually(t, "the request to be stuck", func() bool {
		found = read[causeOverview](t, v, "").Findings
		return len(found) == 1 && found[0].Cause != nil
	})
	require.Equal(t, []string{"stuck", "lock"}, []string{found[0].Reason, found[0].Cause.Kind})
	require.NotEmpty(t, found[0].Stack.Frames)
	for _, query := range []string{"/", "/?trace=" + found[0].TraceID} {
		page := get(v, query).Body.String()
		for _, want := range []string{culprit("viewer_test.awaitLock"), "Now <b>waiting for a lock</b>", place, `class="frame guilty"`} {
			require.Contains(t, page, want)
		}
	}

	mu.Unlock()
	request.Wait()
	run := read[causeLookup](t, v, "run=1").Runs[0]
	require.Equal(t, []string{"budget", "lock"}, []string{run.Blame.Reason, run.Cause.Kind})
	require.Contains(t, run.Cause.Text, "waiting for a lock in viewer_test.awaitLock")
	require.Regexp(t, `class="frame guilty">.*`+place, get(v, "/?run=1").Body.String())
}
