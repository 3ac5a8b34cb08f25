package stacks_test

import (
	"context"
	"path"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/stacks"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Most tests run on the clock of testing/synctest, where only the sampler's CPU time
// is real. These durations earn enough of it for the slowest machine.
const (
	budget = 10 * time.Second
	slow   = 30 * time.Second
)

type service struct {
	t        *testing.T
	runner   *lifecycle.Runner
	sampler  *stacks.Sampler
	registry *prometheus.Registry
	records  testkit.Records
	flights  []func() []lifecycle.Flight
}

func newService(t *testing.T, opts ...lifecycle.Option) *service {
	t.Helper()
	s := &service{t: t, registry: prometheus.NewRegistry()}
	var err error
	s.sampler, err = stacks.New(stacks.Registry(s.registry))
	require.NoError(t, err)
	t.Cleanup(s.sampler.Shutdown)
	var collect lifecycle.Option
	s.records, collect = testkit.NewRecords()
	if len(opts) == 0 {
		opts = []lifecycle.Option{lifecycle.Budget(lifecycle.StageGeneratePage, budget)}
	}
	s.runner = testkit.App(t, append(opts, collect, lifecycle.Observe(s.sampler, s))...)
	require.NoError(t, s.runner.Prepare(lifecycle.LineCustomer))
	return s
}

func (s *service) Attach(h *lifecycle.Hooks) { s.flights = append(s.flights, h.InFlight()) }

func (s *service) inFlight() (all []lifecycle.Flight) {
	for _, list := range s.flights {
		all = append(all, list()...)
	}
	return all
}

// serve runs handler as a transport would, and returns the run's cause.
func (s *service) serve(handler func(context.Context)) *lifecycle.Cause {
	return s.serveCall(context.Background(), func(ctx context.Context, _ *lifecycle.Call) { handler(ctx) })
}

func (s *service) serveCall(ctx context.Context, handler func(context.Context, *lifecycle.Call)) *lifecycle.Cause {
	call, err := s.runner.Begin(ctx, lifecycle.LineCustomer, withHandler)
	if !assert.NoError(s.t, err) {
		return nil
	}
	assert.NoError(s.t, call.Do(func(ctx context.Context) error {
		handler(ctx, call)
		return nil
	}))
	assert.NoError(s.t, call.EndAndWait(lifecycle.Result{}))
	return call.Record().Cause
}

func (s *service) count(name string) float64 {
	return testkit.Gather(s.t, s.registry).Value("lifecycle_stack_" + name + "_total")
}

// summary is a cause's kind and function, as in "sleep stacks_test.nap".
func summary(c *lifecycle.Cause) string {
	switch {
	case c == nil:
		return "none"
	case c.Kind == lifecycle.CauseUnknown:
		return "unknown: " + c.Reason
	}
	return string(c.Kind) + " " + path.Base(c.Name)
}

func nap(d time.Duration)        { time.Sleep(d) }
func otherNap(d time.Duration)   { time.Sleep(d) }
func thirdNap(d time.Duration)   { time.Sleep(d) }
func awaitTimer(d time.Duration) { <-time.After(d) }

var withHandler = &lifecycle.Request{Handler: true}

// handle serves one request, with nothing else that would take time.
func handle(runner *lifecycle.Runner, handler func(context.Context) error) {
	call, err := runner.Begin(context.Background(), lifecycle.LineCustomer, withHandler)
	if err != nil {
		panic(err)
	}
	defer call.End(lifecycle.Result{})
	_ = call.Do(handler)
}
