package httpline

import (
	"context"
	"net/http"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/private"
)

// Timed returns middleware that does what middleware does, and records it as a
// step of the wrapped handler. The step's duration leaves out the handler beneath
// it. Outside [Wrap] it measures nothing. It panics if name is not a valid name or
// middleware is nil.
func Timed(name string, middleware func(http.Handler) http.Handler) func(http.Handler) http.Handler {
	if err := names.Check(name); err != nil {
		panic("stageline: the name given to httpline.Timed " + err.Error())
	}
	if middleware == nil {
		panic("stageline: httpline.Timed needs middleware, and got nil")
	}
	return func(next http.Handler) http.Handler {
		t := &timed{name: name, next: next}
		t.middleware = middleware(http.HandlerFunc(t.serveNext))
		return t
	}
}

// timed is also the key under which a request's context has the step's exclude.
type timed struct {
	name             string
	middleware, next http.Handler
}

func (t *timed) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := exchangeOf(r.Context())
	if x == nil {
		t.middleware.ServeHTTP(w, r)
		return
	}
	private.Of(x.wrapper.runner).StepAround(r.Context(), t.name, func(ctx context.Context, exclude func(func())) {
		inner := r.WithContext(context.WithValue(ctx, t, exclude))
		defer carryBack(r, inner)
		t.middleware.ServeHTTP(w, inner)
	})
}

func (t *timed) serveNext(w http.ResponseWriter, r *http.Request) {
	if exclude, ok := r.Context().Value(t).(func(func())); ok {
		exclude(func() { t.next.ServeHTTP(w, r) })
	} else {
		t.next.ServeHTTP(w, r)
	}
}
