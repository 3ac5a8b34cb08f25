package httpline

import (
	"log/slog"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
)

// The handler of golang.org/x/net/http2/h2c hijacks a connection, and serves many
// requests on it under the context of the first. So unlike other hijacked
// connections, such a one must not have its context cancelled when a shutdown
// begins. It is closed once its requests have been answered.

// asksForH2C recognises both ways to begin: by prior knowledge, and by upgrade.
func asksForH2C(r *http.Request) bool {
	return r.Method == "PRI" && r.ProtoMajor == 2 || slices.ContainsFunc(r.Header["Upgrade"], func(value string) bool {
		for protocol := range strings.SplitSeq(value, ",") {
			if strings.EqualFold(strings.TrimSpace(protocol), "h2c") {
				return true
			}
		}
		return false
	})
}

// sendH2CClientAway keeps a busy client from holding up a shutdown. Serve does not
// see the requests on such a connection, so Wrap calls this. An HTTP/2 server
// turns the header into a GOAWAY frame.
func sendH2CClientAway(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor != 2 || r.TLS != nil {
		return
	}
	if c := connectionOf(r.Context()); c != nil && c.traffic.draining.fired() {
		w.Header().Set("Connection", "close")
	}
}

// wrapInsideH2C returns a copy of h whose own handler is wrapped, if h comes from
// h2c.NewHandler. From outside, Wrap would see only a connection's first request.
// It takes reflection because that type is private; a test pins its shape.
func wrapInsideH2C(h http.Handler, wrap func(http.Handler) http.Handler) (http.Handler, bool) {
	v := reflect.Indirect(reflect.ValueOf(h))
	if v.Kind() != reflect.Struct || v.Type().PkgPath() != "golang.org/x/net/http2/h2c" {
		return nil, false
	}
	clone := reflect.New(v.Type())
	clone.Elem().Set(v)
	field := clone.Elem().FieldByName("Handler")
	if !field.CanSet() || field.Type() != reflect.TypeFor[http.Handler]() {
		return nil, false
	}
	inner, _ := reflect.TypeAssert[http.Handler](field)
	field.Set(reflect.ValueOf(wrap(inner)))
	return reflect.TypeAssert[http.Handler](clone)
}

// h2cWarning says once that an h2c handler lies deeper inside Wrap, behind other middleware.
type h2cWarning struct{ once sync.Once }

func (w *h2cWarning) hijacked(r *http.Request) {
	if !asksForH2C(r) {
		return
	}
	w.once.Do(func() {
		slog.Warn("stageline: a handler inside Wrap serves h2c, so those requests are not measured and pass no command; " +
			"put h2c.NewHandler around Wrap, or set Protocols on an http.Server of your own")
	})
}

// h2cActivity tells whether any of those connections has a request under way.
// Their server reports to ConnState, but may name a connection by a wrapper of
// its own, so they are counted together. It follows each StateActive with one StateIdle.
type h2cActivity struct {
	mu      sync.Mutex
	active  int
	changed time.Time
}

func (a *h2cActivity) note(state http.ConnState) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.changed = time.Now()
	switch state {
	case http.StateActive:
		a.active++
	case http.StateIdle:
		a.active--
	default:
	}
}

// idleFor reports whether no request has been under way for d.
func (a *h2cActivity) idleFor(d time.Duration) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.active <= 0 && time.Since(a.changed) > d
}
