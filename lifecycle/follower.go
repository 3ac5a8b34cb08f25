package lifecycle

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// follower is a context that has the deadline of another, its leader, and ends
// with it. Unlike a child it can change its leader or have none, which package
// context cannot express. Three contexts need that:
//
//   - that of commands follows the caller until the answer begins;
//   - that of a command with a Timeout follows a timer until the command returns;
//   - that of a provider follows whoever asked until the value is built.
//
// Inside it is a context of package context, to which children attach as usual.
type follower struct {
	context.Context
	cancel context.CancelCauseFunc
	expiry expiry

	mu       sync.Mutex
	leader   context.Context // nil if there is none
	unfollow func() bool
	// lastDeadline is that of the leader at the moment when f ended.
	lastDeadline time.Time
	led          atomic.Bool // whether leader is set, so that most calls take no lock
}

// start makes f a context with the values of values, and none of its cancellation.
func (f *follower) start(values, leader context.Context) {
	f.expiry.values, f.expiry.done = values, make(chan struct{})
	f.Context, f.cancel = context.WithCancelCause(&f.expiry)
	f.follow(leader)
}

// startAlone is a cheaper start for an f that will never have a leader. values
// must be a context that never ends.
func (f *follower) startAlone(values context.Context) {
	f.Context, f.cancel = context.WithCancelCause(values)
}

// detach leaves f without a leader. It comes too late if the leader has ended.
// f may be nil.
func (f *follower) detach() {
	if f != nil && f.led.Load() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.catchUp()
		f.dropLeader()
	}
}

// follow changes the leader. It comes too late if the present leader has ended.
func (f *follower) follow(leader context.Context) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.catchUp()
	f.dropLeader()
	if f.Context.Err() != nil {
		return
	}
	f.leader = leader
	f.led.Store(true)
	if f.catchUp(); f.leader != nil {
		f.unfollow = context.AfterFunc(leader, f.sync)
	}
}

// end ends f with err, which is Canceled or DeadlineExceeded, unless the leader has
// ended before. f may be nil.
func (f *follower) end(err, cause error) {
	if f == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.catchUp()
	f.stop(err, cause)
}

// sync ends f if its leader has ended.
func (f *follower) sync() {
	if f.led.Load() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.catchUp()
	}
}

func (f *follower) catchUp() {
	if f.leader == nil {
		return
	}
	if err := f.leader.Err(); err != nil {
		f.stop(err, context.Cause(f.leader))
	}
}

func (f *follower) stop(err, cause error) {
	defer f.dropLeader()
	if f.Context.Err() != nil {
		return
	}
	if f.leader != nil {
		f.lastDeadline, _ = f.leader.Deadline()
	}
	if errors.Is(err, context.DeadlineExceeded) {
		f.expiry.expire(cause)
	} else {
		f.cancel(cause)
	}
}

// dropLeader also keeps a singleton from holding on to the request that asked for it.
func (f *follower) dropLeader() {
	if f.unfollow != nil {
		f.unfollow()
	}
	f.leader, f.unfollow = nil, nil
	f.led.Store(false)
}

func (f *follower) Deadline() (time.Time, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.leader != nil {
		return f.leader.Deadline()
	}
	return f.lastDeadline, !f.lastDeadline.IsZero()
}

// Done asks the leader first, as Err does, because the news of its end comes on
// another goroutine.
func (f *follower) Done() <-chan struct{} {
	f.sync()
	return f.Context.Done()
}

func (f *follower) Err() error {
	f.sync()
	return f.Context.Err()
}

// expiry is the parent of the context inside a follower. A cancel function can
// only give the error Canceled, so DeadlineExceeded has to come from a parent.
type expiry struct {
	values  context.Context
	done    chan struct{}
	notify  func()
	expired atomic.Pointer[struct{ context.Context }]
}

// expire ends the child before it returns.
func (e *expiry) expire(cause error) {
	ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(e.values), 0, cause)
	defer cancel() // it has expired already
	e.expired.Store(&struct{ context.Context }{ctx})
	close(e.done)
	e.notify()
}

// AfterFunc is how package context attaches the one child.
func (e *expiry) AfterFunc(notify func()) (stop func() bool) {
	e.notify = notify
	return func() bool { return true }
}

func (*expiry) Deadline() (time.Time, bool) { return time.Time{}, false }
func (e *expiry) Done() <-chan struct{}     { return e.done }

func (e *expiry) Err() error {
	if e.expired.Load() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

// Value is also how context.Cause finds the cause.
func (e *expiry) Value(key any) any {
	if expired := e.expired.Load(); expired != nil {
		return expired.Value(key)
	}
	return e.values.Value(key)
}
