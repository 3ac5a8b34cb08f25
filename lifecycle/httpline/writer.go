package httpline

import (
	"bufio"
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strings"
)

// downloadSize is the body size from which a response counts as a download: no
// buffer holds it, so the client sets the pace.
const downloadSize = 1 << 20

// writer watches a response for its first byte, its status and signs of a
// stream. It passes every call on as it came.
type writer struct {
	http.ResponseWriter
	x       *exchange
	status  int  // zero until the header is final
	implied int  // the status of a body without one
	interim bool // a 1xx has been sent
	size    int64
	timing  string // our Server-Timing value, once added
}

// commit prepares for a call that makes the header final, and reports whether
// this is the first.
func (w *writer) commit(status int) bool {
	if w.status != 0 {
		return false
	}
	w.status = status
	w.x.stamp()
	return true
}

// begin is commit for a call that implies a status.
func (w *writer) begin() {
	switch {
	case w.status != 0:
	case w.implied != http.StatusOK:
		w.WriteHeader(w.implied)
	case w.commit(http.StatusOK) && w.timingMustGo():
		w.sendTiming(http.StatusOK)
	}
}

// sendTiming makes the header final, and takes our entries back out of the map.
func (w *writer) sendTiming(status int) {
	w.ResponseWriter.WriteHeader(status)
	w.removeTiming()
}

func (w *writer) WriteHeader(status int) {
	// 101 is final on HTTP/1, and only there. A code out of range makes the server panic.
	final := status >= 200 && status <= 999 || status == http.StatusSwitchingProtocols && w.x.original.ProtoMajor < 2
	w.interim = w.interim || !final
	first := final && w.commit(status)
	if first && status == http.StatusRequestEntityTooLarge && w.x.handed != nil {
		passOnBodyLimit(w.ResponseWriter, w.x.handed.Body)
	}
	if first && w.timingMustGo() {
		w.sendTiming(status)
	} else {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *writer) Write(p []byte) (int, error) {
	w.beginBody(len(p))
	return w.ResponseWriter.Write(p)
}

// WriteString spares a copy where the server can.
func (w *writer) WriteString(s string) (int, error) {
	w.beginBody(len(s))
	return io.WriteString(w.ResponseWriter, s)
}

func (w *writer) beginBody(n int) {
	w.begin()
	before := w.size
	w.size += int64(n)
	// HTTP/2 has no ReadFrom to give a file away, but ServeContent leaves this mark.
	if before < downloadSize && w.size >= downloadSize || before == 0 && n > 0 && offersRanges(w.Header()) {
		w.x.stream(false)
	}
}

func offersRanges(h http.Header) bool {
	return slices.Contains(h["Accept-Ranges"], "bytes")
}

// FlushError is what http.ResponseController calls.
func (w *writer) FlushError() error {
	if canFlush(w.ResponseWriter) {
		w.begin()
		w.x.stream(true)
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func canFlush(w http.ResponseWriter) bool {
	for {
		switch t := w.(type) {
		case http.Flusher, interface{ FlushError() error }:
			return true
		case unwrapper:
			w = t.Unwrap()
		default:
			return false
		}
	}
}

func (w *writer) hijack() (net.Conn, *bufio.ReadWriter, error) {
	// A proxy copies the header onto the connection itself, so it gets the
	// commands' entries. Ours would be stale there, and is left out.
	w.x.applyEdits(false)
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.x.timing = false
		w.commit(http.StatusSwitchingProtocols)
		w.x.stream(false) // Serve tells it through the connection
	}
	return conn, rw, err
}

// readFrom must not commit before a byte has come: if src fails at once, the
// handler may still answer with an error.
func (w *writer) readFrom(src io.Reader) (int64, error) {
	to, ok := w.ResponseWriter.(io.ReaderFrom)
	if !ok || w.implied != http.StatusOK {
		return io.Copy(struct{ io.Writer }{w}, src)
	}
	if !isFile(src) {
		return to.ReadFrom(&watchedReader{src, w})
	}
	// A file goes down as it is, or the server could not use sendfile.
	first := w.commit(http.StatusOK)
	w.x.stream(false)
	n, err := to.ReadFrom(src)
	switch {
	case first && n == 0 && !errors.Is(err, http.ErrContentLength): // nothing reached the server
		w.status = 0
		w.removeTiming()
	case first && w.timingMustGo():
		w.removeTiming()
	}
	return n, err
}

func isFile(src io.Reader) bool {
	if limited, ok := src.(*io.LimitedReader); ok {
		src = limited.R
	}
	f, ok := src.(interface{ Stat() (fs.FileInfo, error) })
	if !ok {
		return false
	}
	info, err := f.Stat()
	return err == nil && info.Mode().IsRegular()
}

// watchedReader tells the writer of each piece before the server writes it.
type watchedReader struct {
	io.Reader
	w *writer
}

func (r *watchedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if n > 0 {
		r.w.beginBody(n)
	}
	return n, err
}

const serverTimingHeader = "Server-Timing"

func (w *writer) addTiming(value string) {
	h := w.Header()
	// Clipped, since a handler may have put a slice there that others share.
	h[serverTimingHeader], w.timing = append(slices.Clip(h[serverTimingHeader]), value), value
}

func (w *writer) removeTiming() {
	h := w.Header()
	values := h[serverTimingHeader]
	switch last := len(values) - 1; {
	case w.timing == "" || last < 0 || values[last] != w.timing:
	case last == 0:
		delete(h, serverTimingHeader)
	default:
		h[serverTimingHeader] = values[:last:last]
	}
	w.timing = ""
}

// timingMustGo reports whether our entries are to leave the header's map once it
// is final, so that a cache inside the wrapper does not replay them to others.
// Only the server's own writers are known to have taken a copy by then.
func (w *writer) timingMustGo() bool {
	if w.timing == "" {
		return false
	}
	kind := reflect.TypeOf(w.ResponseWriter).String()
	return kind == "*http.response" || kind == "*http.http2responseWriter" || w.timingIsTrailer()
}

// timingIsTrailer reports whether the handler has announced Server-Timing as a
// trailer, where the server would repeat whatever is left under that name.
func (w *writer) timingIsTrailer() bool {
	return w.timing != "" && slices.ContainsFunc(w.Header()["Trailer"], func(v string) bool {
		return strings.Contains(strings.ToLower(v), "server-timing")
	})
}
