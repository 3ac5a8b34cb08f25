package stageline

import (
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/stacks"
	"github.com/stageline/stageline/trace/viewer"
)

// Option changes what [ListenAndServe] and [Start] build. An option that is given
// twice adds to the first.
type Option func(*config)

type config struct {
	modules    []lifecycle.Option
	exporters  []exporters.Option
	wrap       []httpline.Option
	serve      []httpline.ServeOption
	viewer     []viewer.Option
	stacks     []stacks.Option
	noStacks   bool
	noListener bool
	// serviceAddr is where ListenAndServe is about to listen.
	serviceAddr string
}

func configure(opts []Option) *config {
	cfg := &config{}
	for _, opt := range opts {
		if opt != nil {
			opt(cfg)
		}
	}
	return cfg
}

// Modules adds commands, budgets and observers, as given to [lifecycle.New].
func Modules(opts ...lifecycle.Option) Option {
	return func(c *config) { c.modules = append(c.modules, opts...) }
}

// ExporterOptions are passed on to [exporters.Setup].
func ExporterOptions(opts ...exporters.Option) Option {
	return func(c *config) { c.exporters = append(c.exporters, opts...) }
}

// WrapOptions are passed on to [httpline.Wrap], for each handler that is wrapped.
func WrapOptions(opts ...httpline.Option) Option {
	return func(c *config) { c.wrap = append(c.wrap, opts...) }
}

// ServeOptions are passed on to [httpline.Serve] by [ListenAndServe]. [Start]
// serves nothing, and returns an error for them.
func ServeOptions(opts ...httpline.ServeOption) Option {
	return func(c *config) { c.serve = append(c.serve, opts...) }
}

// ViewerOptions are passed on to [viewer.New]. A [viewer.Allow] among them
// replaces the rule that admits only clients on this machine.
func ViewerOptions(opts ...viewer.Option) Option {
	return func(c *config) { c.viewer = append(c.viewer, opts...) }
}

// Application says which code may be named as the cause of a slow request, where
// that is not the main module; see [stacks.Application].
func Application(prefixes ...string) Option {
	return func(c *config) { c.stacks = append(c.stacks, stacks.Application(prefixes...)) }
}

// WithoutStacks samples no stacks and sets no profiler labels. Causes then come
// only from other libraries' spans and from steps.
func WithoutStacks() Option { return func(c *config) { c.noStacks = true } }

// WithoutListener opens no second listener. [Service.Handler] still has the
// series, the probes and the viewer.
func WithoutListener() Option { return func(c *config) { c.noListener = true } }
