package httpline

import (
	"context"
	"net/http"
	"strings"

	"github.com/stageline/stageline/internal/private"
)

// streaming says whether a response is a stream, and who has decided that.
type streaming uint8

const (
	streamUndecided streaming = iota
	streamFlushed
	streamAsked
	streamRefused
)

// SetStreaming says whether the response is a stream. A stream counts in durations
// and budgets only up to its first byte, or up to this call if that comes later.
// Any other response counts until its handler returns.
//
// Without it, a response is a stream from its first flush, unless it is HTML. It
// does nothing outside [Wrap].
func SetStreaming(ctx context.Context, stream bool) {
	for x := exchangeOf(ctx); x != nil && x.call != nil; x = x.sameRequest {
		x.mu.Lock()
		if x.streaming = streamRefused; stream {
			x.streaming = streamAsked
		}
		if x.sent || !stream {
			x.call.Stream(stream)
		}
		x.mu.Unlock()
	}
}

// streamIfAsked is called at the first byte.
func (x *exchange) streamIfAsked() {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.streaming == streamAsked {
		x.call.Stream(true)
	}
}

// beginStream makes the rest of the response a stream, unless the handler has decided.
func (x *exchange) beginStream() {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.streaming == streamUndecided && x.call != nil {
		x.streaming = streamFlushed
		x.call.Stream(true)
	}
}

func (x *exchange) isStream() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.streaming == streamFlushed || x.streaming == streamAsked
}

// flushed is called before each flush.
func (x *exchange) flushed() {
	if x.call == nil || x.stopTelling != nil {
		return
	}
	x.http.Streamed = true
	// A page that sends its head early still has a reader who waits for the rest.
	if !x.writer.isHTML() {
		x.beginStream()
	}
	// A flushed response may never end unless a shutdown tells it to.
	x.stopTelling = tellAtShutdown(x, x.writer.Header(), func(cause error) { private.Of(x.wrapper.runner).Interrupt(x.call, cause) })
}

// keepHead keeps the body's first bytes, after the white space that templates begin with.
func keepHead[T string | []byte](w *writer, p T) {
	for w.headLen == 0 && len(p) > 0 && strings.IndexByte(" \t\n\f\r", p[0]) >= 0 {
		p = p[1:]
	}
	w.headLen += copy(w.head[w.headLen:], p)
}

// isHTML goes by the Content-Type, or by the first bytes where the server would.
func (w *writer) isHTML() bool {
	values, set := w.Header()["Content-Type"]
	if !set {
		return w.headLen > 0 && strings.HasPrefix(http.DetectContentType(w.head[:w.headLen]), "text/html")
	}
	if len(values) == 0 {
		return false
	}
	kind, _, _ := strings.Cut(values[0], ";")
	kind = strings.TrimSpace(kind)
	return strings.EqualFold(kind, "text/html") || strings.EqualFold(kind, "application/xhtml+xml")
}
