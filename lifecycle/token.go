package lifecycle

import (
	"context"
	"fmt"
)

// Token is a typed key under which commands share a value. Two tokens are never
// the same, whatever their names; the name is for error messages.
type Token[T any] struct{ key tokenKey }

type tokenKey struct {
	name string
	list bool
}

// value is a box of some type. The token that it is stored under knows which.
type value interface{ boxed() }

type box[T any] struct{ v T }

func (box[T]) boxed() {}

// NewToken returns a token for values of type T.
func NewToken[T any](name string) *Token[T] { return &Token[T]{tokenKey{name: name}} }

// NewList returns a token for a list that modules fill with [Contribute]. The
// list is empty, not missing, when none does.
func NewList[T any](name string) *Token[[]T] { return &Token[[]T]{tokenKey{name: name, list: true}} }

// Set gives the token a value for the rest of this run, and for no other. It
// takes the place of an earlier or provided value, but not of an [Override].
// Outside a run it returns [ErrNoRun].
func (t *Token[T]) Set(ctx context.Context, v T) error {
	if at := Current(ctx); at != nil && at.call.values.put(&t.key, box[T]{v}) {
		return nil
	}
	return fmt.Errorf("stageline: set %q: %w", t.key.name, ErrNoRun)
}

// Get returns the token's value, and builds it first if it has a provider.
// Without either it returns [ErrNoValue], and outside a run [ErrNoRun]. It never
// waits for a Set: set a value in one stage, and get it in a later one.
func (t *Token[T]) Get(ctx context.Context) (T, error) {
	v, err := resolve(ctx, &t.key)
	b, _ := v.(box[T])
	if err != nil {
		return b.v, fmt.Errorf("stageline: get %q: %w", t.key.name, err)
	}
	return b.v, nil
}

// With starts a run with a value for t, as if a command had set it.
func With[T any](t *Token[T], v T) RunOption {
	return func(c *runConfig) {
		if c.values == nil {
			c.values = map[*tokenKey]value{}
		}
		c.values[&t.key] = box[T]{v}
	}
}

// resolve finds the value for a key, from the place that ctx stands for.
func resolve(ctx context.Context, key *tokenKey) (value, error) {
	f := frameOf(ctx)
	switch {
	case f == nil:
		return nil, ErrNoRun
	case f.at.call == nil:
		return resolveForSingleton(ctx, f, key)
	}
	for at := &f.at; at != nil; at = at.call.outer {
		call := at.call
		p := call.runner.providers[key]
		if v := call.values.get(key); v != nil && (p == nil || !p.override) {
			return v, nil
		}
		switch {
		case p == nil:
		case p.lifetime == perRunner:
			return call.singleton(ctx, f, key, p)
		case p.lifetime == perRun && call.line.name == LineInit:
			return nil, fmt.Errorf("command %q of the init line asks for it, but it is provided per request (%s); "+
				"make it a Singleton, or ask in a request", at.Command(), p.source)
		default:
			return call.provide(ctx, f, at, key, p)
		}
	}
	switch {
	case key.list:
		return nil, nil
	case f.at.Line() == LineInit:
		return nil, fmt.Errorf("command %q of the init line asks for it, but %w", f.at.Command(), ErrNoValue)
	}
	return nil, ErrNoValue
}

// visibleRun returns the run around ctx if a new run of r may see its values, as
// where two Runners wrap one handler. Coming back to a Runner begins other work,
// such as a sub-request, which sees nothing of the request around it.
func (r *Runner) visibleRun(ctx context.Context) *Run {
	outer := Current(ctx)
	for at := outer; at != nil; at = at.call.outer {
		if at.call.runner == r {
			return nil
		}
	}
	return outer
}

func resolveForSingleton(ctx context.Context, f *frame, key *tokenKey) (value, error) {
	switch p := f.build.runner.providers[key]; {
	case p != nil && p.lifetime != perRun:
		return f.build.runner.singleton(ctx, f, key, p)
	case p == nil && key.list:
		return nil, nil
	}
	return nil, fmt.Errorf("singleton %q asks for it, but it is a per-request value, which would leak into other requests; "+
		"make it a Singleton too, or use Provide for %[1]q", f.build.key.name)
}
