package lifecycle

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// detached is context.WithoutCancel, which allocates on each look-up of a value.
type detached struct{ context.Context }

func (*detached) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*detached) Done() <-chan struct{}       { return nil }
func (*detached) Err() error                  { return nil }

// cancelable is context.WithCancelCause, put off until someone waits for it or
// gives a cause. Joining the parent costs five allocations, and a quick run
// never needs to.
type cancelable struct {
	context.Context // the parent
	ended           atomic.Bool

	once        sync.Once
	made        atomic.Bool
	inner       context.Context
	cancelInner context.CancelCauseFunc
}

func (c *cancelable) make() context.Context {
	c.once.Do(func() {
		c.inner, c.cancelInner = context.WithCancelCause(c.Context)
		c.made.Store(true)
	})
	if c.ended.Load() {
		c.cancelInner(nil)
	}
	return c.inner
}

func (c *cancelable) cancel(cause error) {
	c.make()
	c.cancelInner(cause)
}

// end cancels without a cause. If make runs meanwhile, one of the two sees the other.
func (c *cancelable) end() {
	c.ended.Store(true)
	if c.made.Load() {
		c.cancelInner(nil)
	}
}

func (c *cancelable) Done() <-chan struct{} { return c.make().Done() }

func (c *cancelable) Err() error {
	if c.made.Load() || c.ended.Load() || c.Context.Err() != nil {
		return c.make().Err()
	}
	return nil
}

// Value is how package context finds the inner one, after Done or Err.
func (c *cancelable) Value(key any) any {
	if c.made.Load() {
		return c.inner.Value(key)
	}
	return c.Context.Value(key)
}

// building is the context of a provider. The value may hold on to it, so it is
// bound by the asker's deadline and cancellation only until the build has ended.
type building struct {
	cancelable
	asker atomic.Pointer[context.Context] // nil afterwards, or a singleton would keep a request alive
	stop  func() bool
}

func newBuilding(values, asker context.Context) *building {
	b := &building{cancelable: cancelable{Context: &detached{values}}}
	b.asker.Store(&asker)
	b.stop = b.follow(asker)
	return b
}

func (b *building) follow(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() { b.cancel(context.Cause(ctx)) })
}

// release lets go of the asker, and reports whether that was in time.
func (b *building) release() bool {
	stop := b.stop
	b.stop = nil
	b.asker.Store(nil)
	return stop() && b.cancelable.Err() == nil
}

func (b *building) Deadline() (time.Time, bool) {
	if asker := b.asker.Load(); asker != nil {
		return (*asker).Deadline()
	}
	return time.Time{}, false
}

func (b *building) Err() error {
	if asker := b.asker.Load(); asker != nil {
		if err := (*asker).Err(); err != nil {
			b.cancel(context.Cause(*asker))
			return err
		}
	}
	return b.cancelable.Err()
}
