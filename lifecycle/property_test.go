package lifecycle_test

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

// Random lines, with commands that fail, panic, time out and abort.
func TestRunProperties(t *testing.T) {
	testkit.CaptureLog(t)
	behaviours := []string{"ok", "ok", "ok", "ok", "ok", "ok", "error", "panic", "goexit", "abort", "timeout"}
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			var mu sync.Mutex
			calls, running, latest := map[string]int{}, map[int]int{}, -1
			fatal := -1 // the first stage with a command that must end the run
			var stages []lifecycle.Stage
			var opts []lifecycle.Option
			stageOf := map[string]int{}

			n := rapid.IntRange(1, 5).Draw(t, "stages")
			for i := range n + 1 {
				stage := lifecycle.Stage(fmt.Sprint("stage", i))
				if i == n {
					stage = clearing
				}
				stages = append(stages, stage)
				for k := range rapid.IntRange(0, 4).Draw(t, "commands") {
					name := fmt.Sprint(i, "-", k)
					does := rapid.SampledFrom(behaviours).Draw(t, "behaviour")
					delay := time.Duration(rapid.IntRange(0, 3).Draw(t, "delay")) * ms
					var cmdOpts []lifecycle.CommandOption
					optional := rapid.IntRange(0, 3).Draw(t, "optional") == 0
					if optional {
						cmdOpts = append(cmdOpts, lifecycle.Optional())
					}
					if does == "timeout" {
						cmdOpts = append(cmdOpts, lifecycle.Timeout(ms))
					}
					if fatal < 0 && i < n && (does == "abort" || does != "ok" && !optional) {
						fatal = i
					}
					stageOf[name] = i
					opts = append(opts, lifecycle.On(stage, name, func(ctx context.Context) error {
						mu.Lock()
						calls[name]++
						assert.GreaterOrEqual(t, i, latest, "stages are in order")
						assert.True(t, i == latest || running[latest] == 0, "a stage waits for its commands")
						latest = i
						running[i]++
						mu.Unlock()
						defer func() { mu.Lock(); running[i]--; mu.Unlock() }()

						time.Sleep(delay)
						switch does {
						case "error":
							return errBoom
						case "panic":
							panic(errBoom)
						case "goexit":
							runtime.Goexit()
						case "abort":
							lifecycle.Current(ctx).Abort(errBoom)
						case "timeout":
							return testkit.Hang(ctx)
						}
						return nil
					}, cmdOpts...))
				}
			}

			records, observe := testkit.NewRecords()
			app, err := lifecycle.New(append(opts, lifecycle.Define("random", stages...), observe)...)
			require.NoError(t, err)
			var caller sync.WaitGroup
			caller.Go(func() { _ = app.Run(context.Background(), "random") })
			caller.Wait()

			assert.Zero(t, running[latest], "nothing is left running")
			for name, i := range stageOf {
				want := 1
				if fatal >= 0 && i > fatal && i < n {
					want = 0
				}
				assert.Equal(t, want, calls[name], "calls of %s", name)
			}
			require.Len(t, records, 1)
			rec := <-records
			assert.Len(t, testkit.Outcomes(rec), len(calls))
			assert.Equal(t, fatal >= 0, rec.Err != nil)
			if rec.Outcome == lifecycle.OutcomeCanceled {
				assert.ErrorIs(t, rec.Err, errBoom, "only an abort is reported as a cancellation")
			}
		})
	})
}
