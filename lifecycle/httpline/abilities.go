package httpline

import (
	"bufio"
	"io"
	"net"
	"net/http"
)

// A handler may ask its writer for optional abilities by type assertion, and
// take another path without them. So the writer that it gets has those of the
// real one. Each shape below is a single pointer, and costs no allocation.

type unwrapper interface{ Unwrap() http.ResponseWriter }

// closeNotifier is the deprecated http.CloseNotifier, which gin asserts unchecked.
type closeNotifier interface{ CloseNotify() <-chan bool }

// Unwrap lets http.ResponseController reach deadlines and full duplex.
func (w *writer) Unwrap() http.ResponseWriter {
	_, hijacks := w.ResponseWriter.(http.Hijacker)
	if _, wraps := w.ResponseWriter.(unwrapper); wraps && !hijacks {
		return hijackWatch{w.ResponseWriter, w}
	}
	return w.ResponseWriter
}

// hijackWatch stands in the chain of Unwrap where a hijack further down would
// otherwise go unseen.
type hijackWatch struct {
	http.ResponseWriter
	w *writer
}

func (h hijackWatch) Hijack() (net.Conn, *bufio.ReadWriter, error) { return h.w.hijack() }
func (h hijackWatch) Unwrap() http.ResponseWriter                  { return h.ResponseWriter }

// The letters stand for Flush, Hijack and ReadFrom.
type (
	withF   struct{ *writer }
	withH   struct{ *writer }
	withR   struct{ *writer }
	withFH  struct{ withF }
	withFR  struct{ withF }
	withHR  struct{ withH }
	withFHR struct{ withFH }
	// These two are the server's own writers.
	http1 struct{ withFHR }
	http2 struct{ withF }
)

func (w withF) Flush() { _ = w.FlushError() }

func (w withH) Hijack() (net.Conn, *bufio.ReadWriter, error)  { return w.hijack() }
func (w withFH) Hijack() (net.Conn, *bufio.ReadWriter, error) { return w.hijack() }

func (w withR) ReadFrom(src io.Reader) (int64, error)   { return w.readFrom(src) }
func (w withFR) ReadFrom(src io.Reader) (int64, error)  { return w.readFrom(src) }
func (w withHR) ReadFrom(src io.Reader) (int64, error)  { return w.readFrom(src) }
func (w withFHR) ReadFrom(src io.Reader) (int64, error) { return w.readFrom(src) }

func (w http1) CloseNotify() <-chan bool { return w.closeNotify() }
func (w http2) CloseNotify() <-chan bool { return w.closeNotify() }

func (w *writer) closeNotify() <-chan bool {
	if c, ok := w.ResponseWriter.(closeNotifier); ok {
		w.notified.Store(true)
		return c.CloseNotify()
	}
	return nil
}

func (w http2) Push(target string, opts *http.PushOptions) error {
	if p, ok := w.ResponseWriter.(http.Pusher); ok {
		return p.Push(target, opts)
	}
	return http.ErrNotSupported
}

// exposed returns the writer in the shape of the one beneath it.
func (w *writer) exposed() http.ResponseWriter {
	_, f := w.ResponseWriter.(http.Flusher)
	_, h := w.ResponseWriter.(http.Hijacker)
	_, r := w.ResponseWriter.(io.ReaderFrom)
	_, notifies := w.ResponseWriter.(closeNotifier)
	_, pushes := w.ResponseWriter.(http.Pusher)
	switch {
	case f && h && notifies:
		return http1{withFHR{withFH{withF{w}}}}
	case f && !h && (notifies || pushes):
		return http2{withF{w}}
	case f && h && r:
		return withFHR{withFH{withF{w}}}
	case f && h:
		return withFH{withF{w}}
	case f && r:
		return withFR{withF{w}}
	case h && r:
		return withHR{withH{w}}
	case f:
		return withF{w}
	case h:
		return withH{w}
	case r:
		return withR{w}
	}
	return w
}
