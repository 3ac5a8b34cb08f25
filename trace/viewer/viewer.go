// Package viewer shows what a [lifecycle.Runner] does on a page of its own, with
// no collector or tracing back end: which route is slow, failing or stuck and why,
// and any recent run as a waterfall.
//
// A [Viewer] is given to [lifecycle.Observe] and mounted on any path. It denies
// every request until [Allow] gives it a rule. Its memory is bounded, and it starts
// no goroutine.
//
// The package imports neither OpenTelemetry nor Prometheus.
package viewer

import (
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// Viewer is a [lifecycle.Observer] that remembers runs, and an [http.Handler]
// that shows them. Make one with [New]. It is safe for concurrent use, and
// several Runners may share it: their lines are merged by name.
type Viewer struct {
	allow  func(*http.Request) bool
	jaeger string // without a trailing slash; empty for none
	since  time.Time

	plan  plan
	store store
}

// Option configures [New].
type Option func(*Viewer)

// Allow shows the viewer to the requests that rule accepts, and answers 403 to
// the others. Without it all are denied, because the page has paths, error
// texts and stacks. Of several Allow options, the last counts. See [Loopback].
func Allow(rule func(*http.Request) bool) Option {
	return func(v *Viewer) { v.allow = rule }
}

// Jaeger links each run whose trace was exported to the Jaeger UI at baseURL,
// such as "http://localhost:16686". An empty baseURL gives no links. So does
// one that is not an http or https URL, with a warning through log/slog.
func Jaeger(baseURL string) Option {
	return func(v *Viewer) {
		v.jaeger = ""
		text := strings.Trim(baseURL, " \t\r\n\"'")
		if text == "" {
			return
		}
		u, err := url.Parse(text)
		if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			slog.Warn(`stageline: viewer.Jaeger needs a URL such as "http://localhost:16686"; the viewer will show no links`)
			return
		}
		// Rebuilt, so that a password in it never reaches the page.
		v.jaeger = strings.TrimRight(u.Scheme+"://"+u.Host+u.EscapedPath(), "/")
	}
}

// New returns a viewer that has seen no run.
func New(opts ...Option) *Viewer {
	v := &Viewer{since: time.Now()}
	v.store.init()
	for _, opt := range opts {
		if opt != nil {
			opt(v)
		}
	}
	return v
}

// Attach implements [lifecycle.Observer].
func (v *Viewer) Attach(h *lifecycle.Hooks) {
	line := v.plan.merge(h.Plan(), h.InFlight())
	h.OnLineEnd(func(rec *lifecycle.Record) {
		shard := line.countLine(rec, &v.plan.routes)
		v.store.addClearing(line, rec, shard)
	})
	h.OnEnd(func(rec *lifecycle.Record) {
		line.countClear(rec)
		v.store.add(line, rec)
	})
}
