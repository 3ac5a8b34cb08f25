package stacks

import (
	"slices"
	"time"
)

const (
	// burst is the CPU time that can be spent at once.
	burst = 200 * time.Millisecond
	// timePerCPU is how long it takes to earn one unit of it. The budget is 2% of one
	// core, and the watchdog gets half: collecting a profile's garbage costs up to as
	// much again, on other threads.
	timePerCPU = 100
	// reserve is the part of the burst that only overdue commands may use.
	reserve = burst / 2
	// costly is the cost from which the burst has too few profiles for the usual pace.
	costly = burst / 20

	// These estimate the cost of a profile until one has been measured.
	baseCost      = time.Millisecond
	goroutineCost = 5 * time.Microsecond
)

// demand is the commands that are due for a sample.
type demand struct {
	// overdue and early are the ages of those that have broken their budget, and of the rest.
	overdue, early []time.Duration
	// underWay means that an overdue one has some samples, and needs a few more.
	underWay bool
}

// cpuBudget decides which profiles are taken.
type cpuBudget struct {
	credit  time.Duration
	updated time.Time

	// These describe the latest profile.
	taken      time.Time
	cost       time.Duration
	goroutines int
}

func newCPUBudget(now time.Time) *cpuBudget {
	return &cpuBudget{credit: burst, updated: now, cost: baseCost}
}

// estimate returns what a profile of so many goroutines would cost.
func (b *cpuBudget) estimate(goroutines int) time.Duration {
	// The cost of a small profile says little about that of each goroutine.
	if b.goroutines >= 1000 {
		return max(b.cost*time.Duration(goroutines)/time.Duration(b.goroutines), baseCost)
	}
	return max(b.cost+goroutineCost*time.Duration(goroutines-b.goroutines), baseCost)
}

// allows reports whether to take a profile of that cost now.
func (b *cpuBudget) allows(now time.Time, cost time.Duration, d demand) bool {
	// A profile that costs more than the burst has to be saved up for.
	b.credit = min(b.credit+now.Sub(b.updated)/timePerCPU, max(burst, cost))
	b.updated = now
	ages := d.overdue
	switch {
	case len(d.overdue) == 0:
		if ages = d.early; b.credit-cost < reserve {
			return false
		}
	case cost > burst:
		return b.credit >= cost
	case b.credit <= 0:
		return false
	case cost > costly && !d.underWay && b.credit < min(3*cost, burst):
		// One sample names nothing, so it is better to wait until several can be had.
		return false
	}
	if cost <= costly {
		return true
	}
	// The few profiles that there are must be spread over the life of a typical command.
	slices.Sort(ages)
	return now.Sub(b.taken) >= min(ages[len(ages)/2]/3, cost*timePerCPU)
}

func (b *cpuBudget) spend(cpu time.Duration) { b.credit -= cpu }

// took records a profile that began at now.
func (b *cpuBudget) took(now time.Time, cost time.Duration, goroutines int) {
	b.taken, b.cost, b.goroutines = now, cost, goroutines
}
