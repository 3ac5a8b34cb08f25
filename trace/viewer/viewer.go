// Package viewer shows a Runner's runs on a page of its own.
package viewer

import (
	"net/http"

	"github.com/stageline/stageline/lifecycle"
)

// Viewer is a [lifecycle.Observer] and an [http.Handler].
type Viewer struct {
	allow  func(*http.Request) bool
	jaeger string
}

// Option configures [New].
type Option func(*Viewer)

// Allow sets who may see the viewer.
func Allow(rule func(*http.Request) bool) Option { return func(v *Viewer) { v.allow = rule } }

// Jaeger links kept traces to the Jaeger UI at baseURL.
func Jaeger(baseURL string) Option { return func(v *Viewer) { v.jaeger = baseURL } }

// Loopback is a rule for [Allow].
func Loopback(*http.Request) bool { return false }

// New returns an empty viewer.
func New(opts ...Option) *Viewer {
	v := &Viewer{}
	for _, opt := range opts {
		opt(v)
	}
	return v
}

// Attach implements [lifecycle.Observer].
func (v *Viewer) Attach(*lifecycle.Hooks) {}

// ServeHTTP implements [http.Handler].
func (v *Viewer) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, "stageline viewer: access denied", http.StatusForbidden)
}
