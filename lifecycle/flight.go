package lifecycle

import (
	"sync"
	"sync/atomic"
	"time"
)

// Flight describes a run that is under way.
type Flight struct {
	Line    Line
	Start   time.Time
	TraceID TraceID
	// Method and Path are as in [HTTPRecord], and empty without a request.
	Method, Path string
	// Stage is empty outside the stages, as when a request is Queued.
	// Clean-ups count as clear.
	Stage Stage
	// StageElapsed is how long the run has been in Stage, less its waits for the client.
	StageElapsed time.Duration
	// Budget is the stage's budget for this run; zero is none.
	Budget time.Duration
	// Expected means that the wait is no sign of trouble: the response is being
	// streamed, the run is waiting for its client, or the page has a budget of its
	// own and is still within it.
	Expected bool
	// Waiting lists the commands that the stage is waiting for.
	Waiting []CommandPlan
	// Route is empty unless it was known when the run began, as a gRPC method is.
	Route string
	// Queued means that the request is waiting for room in the clear backlog.
	Queued bool
	// Cause is where the run was when its stack was last sampled, with how long it
	// had been seen there. It is nil without a sample, and where the wait is Expected.
	Cause *Cause
}

// flights tracks the runs of one line. Each processor has its own choice of
// shard, so runs rarely meet at a lock, and joining allocates nothing.
type flights struct {
	shards [32]flightShard
}

// shardChoices keeps a number for each processor, as only a sync.Pool can.
var shardChoices = sync.Pool{New: func() any { return new(int(nextShard.Add(1) & 0xffff)) }}

var nextShard atomic.Uint32

type flightShard struct {
	mu   sync.Mutex
	head *Call
	_    [48]byte // one shard to a cache line
}

// flightLink is a run's place in its shard's list.
type flightLink struct {
	shard      *flightShard
	prev, next *Call
}

func (f *flights) add(r *Call) {
	choice := shardChoices.Get().(*int) //nolint:forcetypeassert // All that the pool has.
	s := &f.shards[*choice%len(f.shards)]
	shardChoices.Put(choice)
	s.mu.Lock()
	defer s.mu.Unlock()
	r.flight = flightLink{shard: s, next: s.head}
	if s.head != nil {
		s.head.flight.prev = r
	}
	s.head = r
}

func (l *flightLink) remove() {
	s := l.shard
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.prev != nil {
		l.prev.flight.next = l.next
	} else {
		s.head = l.next
	}
	if l.next != nil {
		l.next.flight.prev = l.prev
	}
	// A context that outlives its run must not keep other runs alive.
	l.prev, l.next = nil, nil
}

func (f *flights) calls() (runs []*Call) {
	for i := range f.shards {
		s := &f.shards[i]
		s.mu.Lock()
		for r := s.head; r != nil; r = r.flight.next {
			runs = append(runs, r)
		}
		s.mu.Unlock()
	}
	return runs
}

func (f *flights) list() []Flight {
	runs := f.calls()
	list := make([]Flight, len(runs))
	for i, r := range runs {
		list[i] = r.snapshot()
		if !list[i].Expected {
			list[i].Cause = whereNow(r.invocations)
		}
	}
	return list
}

// The places where a run can be, other than the index of a stage.
const (
	betweenStages = -1 - iota
	queued
	cleaningUp
)

// position tells other goroutines where a run is.
type position struct {
	place atomic.Int64 // plus one, so that zero is betweenStages
	since atomic.Int64
}

func (p *position) enter(place int, since time.Duration) {
	p.since.Store(int64(since))
	p.place.Store(int64(place) + 1)
}

func (p *position) leave() { p.place.Store(0) }

func (p *position) get() (place int, since time.Duration) {
	return int(p.place.Load()) - 1, time.Duration(p.since.Load())
}

// snapshot may be called from any goroutine.
func (call *Call) snapshot() Flight {
	f := Flight{Line: call.line.name, Start: call.start, TraceID: call.rec.Trace.ID}
	if req := call.request; req != nil {
		if f.Route = req.Route; req.HTTP != nil {
			f.Method, f.Path = req.HTTP.Method, req.HTTP.Path
		}
	}
	call.mu.Lock()
	defer call.mu.Unlock()
	i, since := call.position.get()
	now := call.elapsed()
	f.Queued, f.Expected = i == queued, call.cut != noCut && !call.lineEnded.Load()
	if i == cleaningUp {
		f.Stage, f.StageElapsed = StageClear, now-since
	}
	if i < 0 {
		return f
	}

	def, commands := &call.line.stages[i], call.invocationsOf(i)
	working := false // whether any command waits for something other than the client
	for k := range commands {
		inv := &commands[k]
		// The handler has not begun while another command of its stage runs.
		if inv.outcome.Load() != uint32(OutcomeSkipped) || inv.decl.plan.Handler && len(f.Waiting) > 0 {
			continue
		}
		f.Waiting = append(f.Waiting, inv.decl.plan)
		f.StageElapsed = max(f.StageElapsed, mark{at: since}.until(inv.mark(now), noCut))
		working = working || inv.pauses.open == 0
	}
	budget, own := def.budgetFor(call.page)
	f.Stage, f.Budget = def.name, budget
	f.Expected = f.Expected || len(f.Waiting) > 0 && !working || own && (budget == 0 || f.StageElapsed <= budget)
	return f
}
