// Package spa runs the lines of an application in a browser, for Go compiled to
// WebAssembly.
//
// [Run] runs init and the customer line at page load, and close when the page
// goes away for good. Each in-page navigation runs the spa line, shows the page,
// and runs after_spa. Every run appears in the browser's performance panel, and
// with [ReportTo] in the server's spans and series too.
//
// The package builds on every platform, so that modules which the server shares
// may import it. It links no net/http and no telemetry library.
package spa

import (
	"context"
	"errors"
	"fmt"
	"net/url"

	"github.com/stageline/stageline/lifecycle"
)

// Mode says when a navigation runs its page actions.
type Mode string

// The modes. At page load, actions run at resolve_page_deps in both.
const (
	// ModeBefore runs them at spa_transition: the old page stays until they end.
	ModeBefore Mode = "before"
	// ModeAfter runs them at after_spa_transition, once the new page is shown.
	ModeAfter Mode = "after"
)

// Option changes how [Run] navigates and reports.
type Option func(*config)

type config struct {
	mode     Mode
	reportTo string
	onError  func(context.Context, error)
}

// Actions chooses when page actions run. The default is [ModeBefore].
func Actions(mode Mode) Option { return func(c *config) { c.mode = mode } }

// ReportTo posts the record of each run to path, on the page's own origin, where
// the server has mounted spareport.Handler. A report holds names, times and
// outcomes: no path, query or error text. By default nothing is posted.
func ReportTo(path string) Option { return func(c *config) { c.reportTo = path } }

// OnError handles a navigation that failed before its page was shown; [URL] of
// fn's context is where it was going. It is not called for one that a newer
// navigation has replaced. The default logs the error through log/slog, and has
// the browser load that page from the server.
func OnError(fn func(ctx context.Context, err error)) Option {
	return func(c *config) { c.onError = fn }
}

// Run runs r in the browser, and returns after the close line: when the page
// goes away for good, when ctx ends, or when the page load fails. From then on,
// links are the browser's again. Outside a browser it returns an error that
// wraps [errors.ErrUnsupported].
//
// show draws the page for [URL]. It is called after the customer line and after
// each spa line that succeeded, with that run's values, never twice at once, and
// never for a navigation that a newer one has replaced. If it waits for
// anything, it must check its context before it draws. Its error or panic fails
// the navigation.
//
// A spa run starts with the values that were set at page load, and an after_spa
// run with those of its spa run. A failure that comes after the page was shown
// is logged, and changes nothing else.
func Run(ctx context.Context, r *lifecycle.Runner, show func(context.Context) error, opts ...Option) error {
	win, err := openWindow()
	if err != nil {
		return err
	}
	return runIn(ctx, win, r, show, opts)
}

func runIn(ctx context.Context, win window, r *lifecycle.Runner, show func(context.Context) error, opts []Option) error {
	cfg := config{mode: ModeBefore}
	for _, opt := range opts {
		if opt != nil {
			opt(&cfg)
		}
	}
	switch {
	case r == nil || show == nil:
		return errors.New("stageline: spa: Run needs a Runner and a function that shows the page")
	case cfg.mode != ModeBefore && cfg.mode != ModeAfter:
		return fmt.Errorf("stageline: spa: there is no mode %q; use %q or %q", cfg.mode, ModeBefore, ModeAfter)
	}
	first, err := parseAddress(win.location())
	if err != nil {
		return fmt.Errorf("stageline: spa: %w", err)
	}
	if cfg.reportTo != "" {
		to, err := parseAddress(win.resolve(cfg.reportTo))
		if err != nil || !to.sameOrigin(first) {
			return fmt.Errorf("stageline: spa: cannot report to %q; give a path on the page's own origin", cfg.reportTo)
		}
		cfg.reportTo = to.href // or a relative path would move with the page
	}
	return newTab(win, r, show, cfg, first).run(ctx)
}

// Navigate starts a navigation to target as a click on a link would, and does
// not wait for it. A target on another origin is an error.
//
// ctx is one that [Run] gave to a command, to show or to [OnError]; it may be
// kept for later, as by an event handler. Called before its own page is shown,
// Navigate is a redirect, and leaves that page out of the history. A navigation
// that was aborted before it was shown cannot start another.
func Navigate(ctx context.Context, target string) error {
	at, ok := ctx.Value(placeKey{}).(place)
	if !ok {
		return errors.New("stageline: spa: navigate: the context does not come from Run")
	}
	if err := at.tab.navigate(at.nav, target); err != nil {
		return fmt.Errorf("stageline: spa: navigate to %q: %w", target, err)
	}
	return nil
}

// URL returns a copy of the address that ctx's navigation or page load is for.
// Until the page is shown, the address bar may have another. It is nil in the
// init and close lines, and outside a browser.
func URL(ctx context.Context) *url.URL {
	at, _ := ctx.Value(placeKey{}).(place)
	if at.nav == nil {
		return nil
	}
	u := *at.nav.to.url
	return &u
}

// place is what a context knows of the browser. nav is nil in init and close.
type place struct {
	tab *tab
	nav *navigation
}

type placeKey struct{}
