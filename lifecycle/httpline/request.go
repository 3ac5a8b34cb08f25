package httpline

import (
	"context"
	"io"
	"net/http"
	"reflect"
	"strings"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

// Request returns the request that the run serves, or nil if there is none.
//
// Each call returns a copy of its own, so parallel commands may parse forms
// without a race, and no change to it reaches the handler. Its body starts at
// the first byte: what a command reads is kept for the handler, up to
// [MaxCommandBody], and reading further fails. FormValue hides that error and
// finds no field, so a check on a form has to mind the error of ParseForm or
// ParseMultipartForm. What the handler has read first is gone.
func Request(ctx context.Context) *http.Request {
	x := exchangeOf(ctx)
	if x == nil {
		return nil
	}
	x.mu.Lock()
	r := x.template.Clone(ctx)
	x.mu.Unlock()
	switch {
	case !hasBody(r):
		return r
	case !x.shared:
		r.Body = (&sharedBody{taken: true}).commandReader(nil)
		return r
	}
	r.Body = x.body.commandReader(lifecycle.Current(ctx))
	if r.MultipartForm == nil && strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "multipart/") {
		// The server removes the temporary files of its own request only. After
		// the run there is no body left to make any from.
		_ = lifecycle.Cleanup(ctx, func(context.Context) error {
			if r.MultipartForm == nil {
				return nil
			}
			return r.MultipartForm.RemoveAll()
		})
	}
	return r
}

func hasBody(r *http.Request) bool { return r.Body != nil && r.Body != http.NoBody }

var nopCloserType = reflect.TypeOf(io.NopCloser(nil))

// isPlainBody reports whether body has a private type of the server, of otelhttp or
// of io.NopCloser, and so can be wrapped unnoticed. A handler may look for the type
// or the methods of any other that middleware has put in its place.
func isPlainBody(body io.Reader) bool {
	kind := reflect.TypeOf(body)
	if kind == nopCloserType {
		return true
	}
	if kind.Kind() == reflect.Pointer {
		kind = kind.Elem()
	}
	path := kind.PkgPath()
	return strings.HasPrefix(path, "net/http") || path == "golang.org/x/net/http2" || strings.HasSuffix(path, "/otelhttp/internal/request")
}

// shareRequest prepares for commands that read the request, and for timing the
// reads of its body.
func (x *exchange) shareRequest() {
	r := x.original
	x.shared = !private.Of(x.wrapper.runner).HandlerOnly(x.line)
	mayGainTrailers := r.ContentLength < 0 && r.Trailer == nil && r.ProtoMajor == 1
	if hasBody(r) && (x.shared || mayGainTrailers || r.ContentLength != 0 && isPlainBody(r.Body)) {
		x.body = &sharedBody{runner: x.wrapper.runner, source: r.Body, limit: x.wrapper.maxCommandBody}
	}
	if x.shared {
		// Commands may outlast the request, so they get copies of a copy that
		// neither the handler nor other middleware writes to.
		x.template = r.Clone(x)
	}
}

// handOver makes the request for a handler.
func (x *exchange) handOver(ctx context.Context) *http.Request {
	from := x.original
	if x.handed != nil {
		from = x.handed
	}
	r := from.WithContext(ctx)
	if x.body != nil && x.handed == nil {
		r.Body = x.body.handlerReader(lifecycle.Current(ctx), func() {
			// Trailers that were not announced reach only the server's own request.
			if r.Trailer == nil && x.original.Trailer != nil {
				r.Trailer = x.original.Trailer
			}
		})
	}
	x.handed = r
	return r
}

// takeBack ends the handler's use of the request.
func (x *exchange) takeBack() {
	if x.body != nil {
		x.body.over.Store(true)
	}
	from, to := x.handed, x.original
	if from == nil {
		return
	}
	x.mu.Lock() // the original may be the template
	defer x.mu.Unlock()
	if x.shared && to.Form == nil && from.Form != nil {
		// The body is gone, so clear gets the form that the handler read.
		parsed := (&http.Request{Form: from.Form, PostForm: from.PostForm}).Clone(x)
		x.template.Form, x.template.PostForm = parsed.Form, parsed.PostForm
	}
	// Path values cost a map to set, and the server itself does not read them.
	if from.Pattern != to.Pattern && x.isOutermost() {
		to.Pattern = from.Pattern
	}
	carryBack(to, from)
}

// isOutermost reports whether no middleware stands between the server and the wrapper.
func (x *exchange) isOutermost() bool {
	srv, _ := x.Value(http.ServerContextKey).(*http.Server)
	if srv == nil || x.outer != nil {
		return false
	}
	h := srv.Handler
	if t, ok := h.(*traffic); ok {
		h = t.next
	}
	first, _ := h.(*wrapper)
	return first == x.wrapper
}

// carryBack carries what a handler did to its copy of a request over to the
// original, where the server and outer middleware look for it. It writes only what
// has changed, so that it races with no reader that the handler would not have.
func carryBack(to, from *http.Request) {
	if from.Pattern != to.Pattern {
		to.Pattern = from.Pattern
		copyPathValues(to, from)
	}
	carry(&to.MultipartForm, from.MultipartForm)
	carry(&to.RemoteAddr, from.RemoteAddr)
	carry(&to.Method, from.Method)
	carry(&to.Host, from.Host)
	carry(&to.URL, from.URL)
	if to.Form == nil && from.Form != nil {
		to.Form, to.PostForm = from.Form, from.PostForm
	}
}

func carry[T comparable](to *T, v T) {
	if *to != v {
		*to = v
	}
}

func copyPathValues(to, from *http.Request) {
	for rest := from.Pattern; ; {
		var name string
		var found bool
		if _, rest, found = strings.Cut(rest, "{"); !found {
			return
		}
		name, rest, _ = strings.Cut(rest, "}")
		if name = strings.TrimSuffix(name, "..."); name != "$" {
			to.SetPathValue(name, from.PathValue(name))
		}
	}
}
