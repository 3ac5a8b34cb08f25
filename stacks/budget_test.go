package stacks

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// simulate asks for a profile every 25 ms, and returns the times of those allowed.
func simulate(cost, period time.Duration, d demand) (taken []time.Duration) {
	start := time.Now()
	b := newCPUBudget(start)
	for at := time.Duration(0); at < period; at += 25 * time.Millisecond {
		if now := start.Add(at); b.decide(now, cost, d) == take {
			b.took(now, cost, 1)
			b.spend(cost)
			taken = append(taken, at)
		}
	}
	return taken
}

func TestProfilesKeepToTheirShareAfterTheBurst(t *testing.T) {
	const period = time.Hour
	for _, cost := range []time.Duration{2, 9, 11, 60, 120, 199, 201, 1500} {
		for _, age := range []time.Duration{time.Second, time.Hour} {
			t.Run(fmt.Sprint(int(cost), " ms, age ", age), func(t *testing.T) {
				cost := cost * time.Millisecond
				taken := simulate(cost, period, demand{overdue: []time.Duration{age}})
				for i, at := range taken {
					// What is spent before a profile begins was always there to be spent.
					if spent := cost * time.Duration(i); spent > 200*time.Millisecond+at/125 {
						t.Fatalf("%v were spent in %v", spent, at)
					}
				}
				assert.Greater(t, cost*time.Duration(len(taken)), period/150, "nor is much of the budget left unused")
			})
		}
	}
}

func TestHalfOfTheBurstIsKeptForOverdueRuns(t *testing.T) {
	now, cost := time.Now(), 5*time.Millisecond
	b := newCPUBudget(now)
	count := func(d demand) (n int) {
		for ; b.decide(now, cost, d) == take; n++ { // no profile is recorded, so none is too soon after another
			b.spend(cost)
		}
		return n
	}
	assert.Equal(t, 20, count(demand{early: []time.Duration{time.Second}}))
	assert.Equal(t, 20, count(demand{overdue: []time.Duration{time.Second}}))

	b = newCPUBudget(now)
	b.spend(reserve)
	assert.Equal(t, take, b.decide(now, cost, demand{overdue: []time.Duration{time.Second}}))
	assert.Equal(t, 4, count(demand{early: []time.Duration{time.Second}}), "after a slow run, the next gets a few early samples")
}

func TestScarceProfilesComeInGroupsThatCanNameACause(t *testing.T) {
	const life = 800 * time.Millisecond
	for _, cost := range []time.Duration{2, 4, 15, 25} {
		taken := simulate(cost*time.Millisecond, 10*time.Minute, demand{overdue: []time.Duration{650 * time.Millisecond}})
		taken = taken[len(taken)/2:]
		useful := 0
		for i := 4; i < len(taken); i++ {
			if span := taken[i] - taken[i-4]; life/2 < span && span < life {
				useful++
			}
		}
		assert.GreaterOrEqual(t, 4*useful, len(taken), "at %d ms, five samples often cover much of one request", cost)
	}
}

func TestAProfileThatCostsMoreThanTheBurstIsSavedUpFor(t *testing.T) {
	taken := simulate(time.Second, 4*time.Minute, demand{overdue: []time.Duration{time.Second}})
	assert.Equal(t, []time.Duration{100 * time.Second, 225 * time.Second}, taken)
	assert.Empty(t, simulate(time.Second, 4*time.Minute, demand{early: []time.Duration{time.Second}}))
}

func TestTheCostFollowsTheNumberOfGoroutines(t *testing.T) {
	b := newCPUBudget(time.Now())
	assert.Greater(t, b.estimate(100_000), burst, "before any profile")
	for range 2 {
		b.took(time.Now(), 9*time.Millisecond, 10)
	}
	assert.Less(t, b.estimate(10_000), burst/2, "a slow profile of few goroutines is not multiplied")
	b.took(time.Now(), 2*time.Second, 100_000)
	assert.Less(t, b.estimate(100_000), time.Second, "one costly profile may be chance")
	b.took(time.Now(), time.Second, 100_000)
	assert.Equal(t, time.Second, b.estimate(100_000))
	assert.Equal(t, 2*time.Millisecond, b.estimate(200), "after the goroutines have gone")
}
