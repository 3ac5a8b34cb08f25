package lifecycle

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/private"
)

// maxRoutes bounds the distinct routes of a Runner, in case a transport hands over
// raw paths.
const maxRoutes = 2000

// Runner runs the lines of one application. Its wiring never changes after
// [New], and it is safe for concurrent use.
type Runner struct {
	runnerMethods
	definitions []definition
	commands    []*commandDecl
	budgets     []*budgetDecl
	observers   []Observer
	lines       map[Line]*variants
	providers   map[*tokenKey]*provider
	routes      *names.Set

	singletons        scope
	closingSingletons bool // guarded by the mutex of singletons

	running        counter // the runs that close waits for
	backlog        backlog
	unfinishedInit atomic.Pointer[Call]
	ready          atomic.Bool
}

// variants are the forms in which a line runs. Observers learn of the last two
// only when they are asked for, so that no series exists without cause.
type variants struct {
	plain    *line
	handled  func() *line // with a wrapped handler
	reported func() *line // as a browser ran it
}

// New builds a Runner. It checks all the wiring, and reports every problem in
// one error that says where each was made.
func New(opts ...Option) (*Runner, error) {
	w := &wiring{lines: standardLines()}
	w.apply(caller(), opts)
	w.insertStages()
	w.checkCommands()
	w.checkBudgets()
	providers := w.resolveProviders()
	if err := w.err(); err != nil {
		return nil, err
	}

	r := &Runner{
		definitions: w.lines,
		commands:    w.commands,
		budgets:     w.budgets,
		observers:   w.observers,
		lines:       map[Line]*variants{},
		providers:   providers,
		routes:      names.NewSet(maxRoutes),
	}
	r.runnerMethods = private.New((*privateRunner)(r))
	r.backlog.calls = map[*Call]struct{}{}
	for _, def := range w.lines {
		v := &variants{
			plain: r.compile(def, false), handled: r.lateLine(func() *line { return r.compile(def, true) }), reported: r.reportedLine(def),
		}
		if err := r.attach(v.plain); err != nil {
			return nil, err
		}
		r.lines[def.line] = v
	}
	return r, nil
}

// RunOption sets up one run.
type RunOption func(*runConfig)

type runConfig struct {
	method, host string
	url          *url.URL
	values       map[*tokenKey]value
	noActions    bool
	apart        bool                  // the run sees no value of the run around it
	noWait       bool                  // the close line does not wait for other runs
	beforeClear  func(context.Context) // called between a line that succeeded and its clear
	err          error
}

// Page tells a run which page it is for, so that page actions and page budgets
// apply. target is a path or a URL, after an optional method that defaults to
// GET: "/products/42", "POST https://shop.example/cart".
func Page(target string) RunOption {
	method, rest, ok := strings.Cut(target, " ")
	if !ok || strings.Contains(method, "/") {
		method, rest = "GET", target
	}
	u, err := url.Parse(strings.TrimSpace(rest))
	if err == nil && u.Host == "" && !strings.HasPrefix(u.Path, "/") {
		err = fmt.Errorf(`%q is neither a URL nor a path that starts with "/"`, rest)
	}
	return func(c *runConfig) {
		if err != nil {
			c.err = fmt.Errorf("stageline: page: %w", err)
			return
		}
		c.method, c.host, c.url = method, u.Host, u
	}
}

// Run runs a line, and returns after clear. Its error is an [*Error], or
// several joined where clear or close add their own. Once ctx has ended, no
// further stage begins, except in [LineClose].
//
// [LineClose] first waits, as long as ctx allows, for every run that has begun but
// those that ctx belongs to. After a failed [LineInit] it closes only what had
// started: a close command runs if the init command of the same module and name
// succeeded; with no such twin, if any init command of its module did, or the
// module has none.
func (r *Runner) Run(ctx context.Context, line Line, opts ...RunOption) (err error) {
	call, err := r.Begin(ctx, line, nil, opts...)
	if err != nil {
		return err
	}
	// This is deferred because a command may end this goroutine with runtime.Goexit.
	defer func() { err = call.EndAndWait(Result{}) }()
	return call.Do(nil)
}

func configure(opts []RunOption) runConfig {
	var cfg runConfig
	for _, opt := range opts {
		if opt != nil {
			opt(&cfg)
		}
	}
	return cfg
}

// lineFor returns the form of a line that serves req, which may be nil.
func (r *Runner) lineFor(name Line, req *Request) (*line, error) {
	v, err := r.lookUp(name)
	switch {
	case err != nil:
		return nil, err
	case req != nil && name.once():
		return nil, fmt.Errorf("stageline: line %q cannot run for a request; choose another", name)
	case req != nil && req.Handler:
		return v.handled(), nil
	}
	return v.plain, nil
}

func (r *Runner) lookUp(name Line) (*variants, error) {
	if v := r.lines[name]; v != nil {
		return v, nil
	}
	known := make([]string, len(r.definitions))
	for i, def := range r.definitions {
		known[i] = string(def.line)
	}
	return nil, fmt.Errorf("stageline: there is no line %q; add it with Define, or use one of: %s", name, strings.Join(known, ", "))
}
