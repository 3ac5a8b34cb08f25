package lifecycle

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
)

// Provide builds t's value when a run first asks for it, once for that run
// however many commands ask; they share its error too. build's context follows
// the asker's while build runs, and the run's after that. A build that outlasts
// its asker's context fails for that asker alone, and is tried again for the next.
// The init line and singletons may not ask for it.
func Provide[T any](t *Token[T], build func(context.Context) (T, error)) Option {
	return provide(t, build, providerDecl{lifetime: perRun, source: caller()})
}

// Singleton builds t's value when it is first asked for, once for the Runner.
// A failed build is tried again. build's context carries no request's values,
// and follows the asker's only while build runs. It ends after the close line, and
// a later run builds the value anew.
func Singleton[T any](t *Token[T], build func(context.Context) (T, error)) Option {
	return provide(t, build, providerDecl{lifetime: perRunner, source: caller()})
}

// Override replaces whatever provides, contributes to or sets t, wherever it
// stands among the options. It is meant for tests. The value keeps the lifetime
// of the provider that it replaces. Of several overrides the last wins.
func Override[T any](t *Token[T], build func(context.Context) (T, error)) Option {
	return provide(t, build, providerDecl{lifetime: perAsker, override: true, source: caller()})
}

// Contribute adds an item to a list. The items are built when the list is first
// asked for, in the order of the options: once for each run that asks, and once
// for all singletons.
func Contribute[T any](list *Token[[]T], build func(context.Context) (T, error)) Option {
	decl := providerDecl{lifetime: perAsker, item: true, source: caller()}
	if list != nil && build != nil {
		decl.key = &list.key
		decl.build = func(ctx context.Context, before value) (value, error) {
			item, err := build(ctx)
			items, _ := before.(box[[]T])
			// Clipped, so that two readers who append do not share the spare room.
			return box[[]T]{slices.Clip(append(items.v, item))}, err
		}
	}
	return decl.option
}

func provide[T any](t *Token[T], build func(context.Context) (T, error), decl providerDecl) Option {
	if t != nil && build != nil {
		decl.key = &t.key
		decl.build = func(ctx context.Context, _ value) (value, error) {
			v, err := build(ctx)
			return box[T]{v}, err
		}
	}
	return decl.option
}

// Cleanup has fn called when the run ends, after clear; in a singleton's build,
// at the end of the close line, or at once if that build fails. Clean-ups run
// one by one, the last first, and their errors are reported like those of
// clear. Outside a run it returns [ErrNoRun], and fn is never called. A provided
// value is no longer handed out once its clean-ups have run.
func Cleanup(ctx context.Context, fn func(context.Context) error) error {
	var s *scope
	f := frameOf(ctx)
	switch {
	case f == nil:
	case f.at.call != nil:
		s = &f.at.call.values
	default:
		s = &f.build.runner.singletons
	}
	if s == nil || !s.addCleanup(cleanup{fn: fn, of: f.build}) {
		return fmt.Errorf("stageline: clean-up: %w", ErrNoRun)
	}
	return nil
}

type lifetime uint8

const (
	perRun lifetime = iota
	perRunner
	perAsker // that of whoever asks: a run, or the singletons
)

// builder makes a value. For a list, before holds the items so far.
type builder func(ctx context.Context, before value) (value, error)

type providerDecl struct {
	key            *tokenKey
	build          builder
	lifetime       lifetime
	item, override bool
	module, source string
}

func (d providerDecl) option(w *wiring) {
	d.module = w.module
	w.providers = append(w.providers, d)
}

type provider struct {
	providerDecl
	builders []builder
	// built lets requests read a singleton without meeting at a lock.
	built atomic.Pointer[build]
}

func (p *provider) build(ctx context.Context) (v value, err error) {
	for _, build := range p.builders {
		if v, err = build(ctx, v); err != nil {
			return nil, err
		}
	}
	return v, nil
}

func (w *wiring) resolveProviders() map[*tokenKey]*provider {
	providers := map[*tokenKey]*provider{}
	var overrides []providerDecl
	for _, d := range w.providers {
		switch p := providers[d.key]; {
		case d.key == nil:
			w.problem(d.source, inModule(d.module)+"a provider's token or function is nil; give it both")
		case d.override:
			overrides = append(overrides, d)
		case p == nil:
			providers[d.key] = &provider{providerDecl: d, builders: []builder{d.build}}
		case p.item && d.item:
			p.builders = append(p.builders, d.build)
		default:
			w.problem(d.source, fmt.Sprintf("%stoken %q is provided twice, first at %s; keep one, or use Override in a test",
				inModule(d.module), d.key.name, p.source))
		}
	}
	for _, d := range overrides {
		if p := providers[d.key]; p != nil {
			d.lifetime = p.lifetime
		}
		providers[d.key] = &provider{providerDecl: d, builders: []builder{d.build}}
	}
	return providers
}
