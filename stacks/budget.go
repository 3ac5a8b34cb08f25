package stacks

import (
	"slices"
	"time"
)

const (
	// burst is the CPU time that can be spent at once.
	burst = 200 * time.Millisecond
	// timePerCPU is how long it takes to earn one unit of it. The budget is 2% of one
	// core, and the watchdog gets two fifths of that: collecting a profile's garbage costs
	// about as much again, on other threads.
	timePerCPU = 125
	// reserve is the part of the burst that only overdue commands may use.
	reserve = burst / 2
	// plenty is the number of profiles beyond the reserve from which they come at the usual pace.
	plenty = 8
	// group is the number of profiles that are saved up once the credit has run out.
	// Samples that are far apart would leave every command with too few.
	group = 24
	// lastFew is the number of profiles in hand below which they are made to last.
	lastFew = 4
	// advances is how many early profiles may use the reserve after an overdue command
	// was seen. The next slow command needs them, or most of its time goes unsampled.
	advances = 4

	// These estimate the cost of a profile until one has been measured.
	baseCost      = time.Millisecond
	goroutineCost = 5 * time.Microsecond
)

// demand is the ages of the commands that are due for a sample: those that have broken
// their budget, and the rest.
type demand struct{ overdue, early []time.Duration }

// cpuBudget decides which profiles are taken.
type cpuBudget struct {
	credit   time.Duration
	updated  time.Time
	saving   bool // from when the credit runs out until there is enough for a group
	advances int  // those that are left

	taken time.Time // when the latest profile began
	// The costs of the latest two profiles.
	latest, previous measurement
}

// measurement is what a profile of so many goroutines has cost.
type measurement struct {
	cost       time.Duration
	goroutines int
}

func (m measurement) scaledTo(goroutines int) time.Duration {
	// The cost of a small profile says little about that of each goroutine.
	if m.goroutines >= 1000 {
		return m.cost * time.Duration(goroutines) / time.Duration(m.goroutines)
	}
	return m.cost + goroutineCost*time.Duration(goroutines-m.goroutines)
}

func newCPUBudget(now time.Time) *cpuBudget {
	return &cpuBudget{credit: burst, updated: now, latest: measurement{cost: baseCost}, previous: measurement{cost: baseCost}}
}

// estimate returns what a profile of so many goroutines would cost. One profile may
// have had to help the garbage collector, so the cheaper of two counts.
func (b *cpuBudget) estimate(goroutines int) time.Duration {
	return max(min(b.latest.scaledTo(goroutines), b.previous.scaledTo(goroutines)), baseCost)
}

// decision is what becomes of a profile that is due.
type decision uint8

const (
	take decision = iota
	// tooSoon keeps the credit for a time at which a profile will tell more.
	tooSoon
	noCredit
)

// decide says whether to take a profile of that cost now.
func (b *cpuBudget) decide(now time.Time, cost time.Duration, d demand) decision {
	// A profile that costs more than the burst has to be saved up for.
	b.credit = min(b.credit+now.Sub(b.updated)/timePerCPU, max(burst, cost))
	b.updated = now
	if b.credit >= max(min(group*cost, burst), cost) {
		b.saving = false
	}
	switch {
	case b.credit >= reserve+plenty*cost:
		return take
	case len(d.overdue) > 0:
		return b.decideOverdue(now, cost, median(d.overdue))
	}
	return b.decideEarly(now, cost, median(d.early))
}

// decideOverdue spreads the few profiles that are left over the life of a command of that age.
func (b *cpuBudget) decideOverdue(now time.Time, cost, age time.Duration) decision {
	b.advances = advances
	earnedIn, gap := cost*timePerCPU, age/6
	if b.credit < lastFew*cost {
		gap = age / 3
	}
	switch {
	case b.credit <= 0, cost > burst && b.credit < cost:
		return noCredit
	case b.saving && age < 4*earnedIn:
		// Older commands get enough samples even at the pace at which they are earned.
		return noCredit
	case now.Sub(b.taken) < min(gap, earnedIn):
		return tooSoon
	}
	return take
}

func (b *cpuBudget) decideEarly(now time.Time, cost, age time.Duration) decision {
	needsReserve := b.credit-cost < reserve
	switch {
	case needsReserve && (b.advances == 0 || b.saving || b.credit < lastFew*cost):
		return noCredit
	case now.Sub(b.taken) < age/3:
		return tooSoon
	case needsReserve:
		b.advances--
	}
	return take
}

func median(ages []time.Duration) time.Duration {
	slices.Sort(ages)
	return ages[len(ages)/2]
}

func (b *cpuBudget) spend(cpu time.Duration) {
	if b.credit -= cpu; b.credit <= 0 {
		b.saving = true
	}
}

// took records a profile that began at now.
func (b *cpuBudget) took(now time.Time, cost time.Duration, goroutines int) {
	b.taken, b.latest, b.previous = now, measurement{cost, goroutines}, b.latest
}
