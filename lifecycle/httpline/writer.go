package httpline

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

const (
	// downloadSize is the body size from which a response is recorded as streamed.
	downloadSize = 1 << 20
	// bufferedSize is how much of a body the server takes before it sends any, so that
	// no write up to there can wait for the client.
	bufferedSize = 2 << 10
	// unbufferedSize is a write so large that the server keeps none of it back.
	unbufferedSize = 8 << 10
)

// writer watches a response for its first byte, its status, its waits for the
// client and its failures. It passes every call on as it came.
type writer struct {
	http.ResponseWriter
	x        *exchange
	run      *lifecycle.Run // that of the handler which is writing
	status   int            // zero until the header is final
	implied  int            // the status of a body without one
	size     int64          // the bytes of the body that the server has taken
	declared int64          // the Content-Length, or -1
	err      error          // the first failure to write
	timing   string         // our Server-Timing value, once added

	head    [32]byte // the body's first bytes, to tell HTML by
	headLen int

	interim     bool // whether a 1xx has been sent
	hijacked    bool
	flushed     bool // whether the server holds nothing back
	asked, gone bool // what connectionGone has found
	notified    atomic.Bool
}

// commit prepares for a call that makes the header final, and reports whether
// this is the first.
func (w *writer) commit(status int) bool {
	if w.status != 0 {
		return false
	}
	w.status = status
	w.x.stamp()
	w.declared = contentLength(w.Header())
	return true
}

func contentLength(h http.Header) int64 {
	values := h["Content-Length"]
	if len(values) == 0 || len(h["Transfer-Encoding"]) > 0 {
		return -1
	}
	n, err := strconv.ParseInt(values[0], 10, 64)
	if err != nil {
		return -1
	}
	return n
}

func (w *writer) hasBody() bool {
	return w.x.request.Method != http.MethodHead && w.status != http.StatusNoContent &&
		w.status != http.StatusNotModified && w.status != http.StatusSwitchingProtocols
}

// hasWrongLength reports whether the body is not as long as its header has promised.
func (w *writer) hasWrongLength() bool {
	if w.status == 0 {
		if !isServerWriter(w.ResponseWriter) {
			return false // a framework's handlers may write to its own writer, and not to ours
		}
		w.declared = contentLength(w.Header())
	}
	// Middleware further out that compresses takes the promise back.
	return w.declared >= 0 && w.size != w.declared && w.hasBody() && len(w.Header()["Content-Length"]) > 0
}

// isSent reports whether the server has nothing left to send.
func (w *writer) isSent() bool { return w.flushed && (w.size == w.declared || !w.hasBody()) }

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
	keepHead(w, p)
	if w.beginBody(len(p)) {
		w.run.Pause()
		defer w.run.Resume()
	}
	return w.wrote(w.ResponseWriter.Write(p))
}

// WriteString spares a copy where the server can.
func (w *writer) WriteString(s string) (int, error) {
	keepHead(w, s)
	if w.beginBody(len(s)) {
		w.run.Pause()
		defer w.run.Resume()
	}
	return w.wrote(io.WriteString(w.ResponseWriter, s))
}

// beginBody prepares for n more bytes, and reports whether they may wait for the client.
func (w *writer) beginBody(n int) (mayWait bool) {
	w.begin()
	// HTTP/2 has no ReadFrom to give a file away, but ServeContent leaves this mark.
	if w.size+int64(n) >= downloadSize || w.size == 0 && n > 0 && slices.Contains(w.Header()["Accept-Ranges"], "bytes") {
		w.x.http.Streamed = true
	}
	return w.x.http.Streamed || w.size+int64(n) > bufferedSize
}

func (w *writer) wrote(n int, err error) (int, error) {
	w.wroteBytes(int64(n), err)
	return n, err
}

func (w *writer) wroteBytes(n int64, err error) {
	if w.size += n; n > 0 {
		w.flushed = n >= unbufferedSize
	}
	if n >= unbufferedSize && err == nil && isServerWriter(w.ResponseWriter) {
		w.x.reachedClient()
	}
	w.failed(err)
}

// failed keeps the first error that has cost the client a part of its answer.
func (w *writer) failed(err error) {
	switch {
	case err == nil || w.err != nil || w.hijacked || !w.hasBody() || errors.Is(err, http.ErrNotSupported):
	case errors.Is(err, http.ErrBodyNotAllowed):
		w.declared = -1 // middleware further out has sent another status, such as 304
	default:
		w.err = err
	}
}

// FlushError is what http.ResponseController calls.
func (w *writer) FlushError() error {
	if canFlush(w.ResponseWriter) {
		w.begin()
		w.x.flushed()
	}
	w.run.Pause()
	defer w.run.Resume()
	err := http.NewResponseController(w.ResponseWriter).Flush()
	if err == nil && !w.flushed {
		w.x.reachedClient()
	}
	w.flushed = err == nil
	w.failed(err)
	return err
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

// SetWriteDeadline is what http.ResponseController calls.
func (w *writer) SetWriteDeadline(deadline time.Time) error {
	err := http.NewResponseController(w.ResponseWriter).SetWriteDeadline(deadline)
	if err == nil {
		w.x.mu.Lock()
		defer w.x.mu.Unlock()
		w.x.writeDeadline = deadline
	}
	return err
}

func (w *writer) hijack() (net.Conn, *bufio.ReadWriter, error) {
	// A proxy copies the header onto the connection itself, so it gets the
	// commands' entries. Ours would be stale there, and is left out.
	w.x.applyEdits(false)
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.x.timing, w.x.http.Streamed, w.hijacked = false, true, true
		w.commit(http.StatusSwitchingProtocols)
		w.x.beginStream()
		w.x.wrapper.h2cWarning.hijacked(w.x.original)
	}
	return conn, rw, err
}
