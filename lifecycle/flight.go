package lifecycle

import (
	"sync"
	"sync/atomic"
	"time"
)

// Flight is a glimpse of a run that is under way.
type Flight struct {
	Line    Line
	Start   time.Time
	TraceID TraceID
	// Method and Path are as in [HTTPRecord], and empty without a request.
	Method, Path string
	// Stage is empty outside the stages, as when a request waits at the entrance.
	// Clean-ups count as clear.
	Stage Stage
	// StageElapsed is how long the run has been in Stage.
	StageElapsed time.Duration
	// Budget is the stage's budget for this run; zero is none.
	Budget time.Duration
	// Expected means that the wait is no sign of trouble: the response is being
	// streamed, or the page has a budget of its own and is still within it.
	Expected bool
	// Waiting lists the commands that the stage is waiting for.
	Waiting []CommandPlan
	// Route is empty unless it was known when the run began, as a gRPC method is.
	Route string
	// Queued means that the request is waiting for room in the clear backlog.
	Queued bool
	// Cause is where the run was when its stack was last sampled, or nil.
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
	head *run
	_    [48]byte // one shard to a cache line
}

// flightLink is a run's place in its shard's list.
type flightLink struct {
	shard      *flightShard
	prev, next *run
}

func (f *flights) add(r *run) {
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

func (f *flights) list() []Flight {
	var runs []*run
	for i := range f.shards {
		s := &f.shards[i]
		s.mu.Lock()
		for r := s.head; r != nil; r = r.flight.next {
			runs = append(runs, r)
		}
		s.mu.Unlock()
	}
	list := make([]Flight, len(runs))
	for i, r := range runs {
		list[i] = r.glimpse()
	}
	return list
}

// glimpse reads only atomics, and what was final before they were set.
func (r *run) glimpse() Flight {
	f := Flight{Line: r.rec.Line, Start: r.rec.Start, TraceID: r.rec.Trace.ID}
	if h := r.rec.HTTP; h != nil {
		f.Method, f.Path = h.Method, h.Path
	}
	if since := r.cleaningSince.Load(); since > 0 {
		f.Stage, f.StageElapsed = StageClear, r.elapsed()-time.Duration(since-1)
		return f
	}
	i := int(r.current.Load()) - 1
	f.Expected = r.streaming.Load() && i < r.line.body
	if i < 0 {
		return f
	}
	def := &r.line.stages[i]
	f.Stage, f.StageElapsed = def.name, r.elapsed()-r.rec.Stages[i].Begin
	var own bool
	f.Budget, own = def.budgetFor(r.page)
	f.Expected = f.Expected || own && (f.Budget == 0 || f.StageElapsed <= f.Budget)
	slots := r.slotsOf(i)
	for k := range slots {
		// The handler has not begun while another command of its stage runs.
		queued := def.handled && k == len(slots)-1 && len(f.Waiting) > 0
		if !slots[k].done.Load() && !queued {
			f.Waiting = append(f.Waiting, slots[k].decl.plan)
		}
	}
	return f
}
