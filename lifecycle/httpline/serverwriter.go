package httpline

import (
	"net/http"
	"reflect"
	"sync"
	"time"
)

// This file finds out what lies beneath our writer, without relying on the names
// of net/http's private types.

// connWriter is the set of documented methods that the server's own writers have.
// Wrappers pass these on through Unwrap, and do not have them all themselves.
type connWriter interface {
	closeNotifier
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
	EnableFullDuplex() error
}

func isServerWriter(w http.ResponseWriter) bool {
	_, wraps := w.(unwrapper)
	_, has := w.(connWriter)
	return has && !wraps
}

// innermost follows Unwrap to its end.
func innermost(w http.ResponseWriter) http.ResponseWriter {
	for {
		u, ok := w.(unwrapper)
		if !ok {
			return w
		}
		w = u.Unwrap()
	}
}

// serverWriter returns the server's own writer beneath w, or nil if it is hidden.
func serverWriter(w http.ResponseWriter) connWriter {
	c, _ := innermost(w).(connWriter)
	return c
}

// timeoutWriterType is the type of the writer that http.TimeoutHandler hands out.
var timeoutWriterType = sync.OnceValue(func() (kind reflect.Type) {
	look := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { kind = reflect.TypeOf(w) })
	http.TimeoutHandler(look, time.Hour, "").ServeHTTP(discardWriter{}, &http.Request{})
	return kind
})

func isUnderTimeoutHandler(w http.ResponseWriter) bool {
	return reflect.TypeOf(innermost(w)) == timeoutWriterType()
}

type discardWriter struct{}

func (discardWriter) Header() http.Header         { return http.Header{} }
func (discardWriter) Write(p []byte) (int, error) { return len(p), nil }
func (discardWriter) WriteHeader(int)             {}

// noticeWait is how long the server gets to say that a connection has gone. It
// cancels the request first, and says so a moment later on another goroutine.
const noticeWait = 50 * time.Millisecond

// connectionGone asks the server whether the client has closed the connection or
// the stream. The answer is not known if the server's writer is hidden.
func (w *writer) connectionGone() (gone, known bool) {
	if w.asked {
		return w.gone, true
	}
	server := serverWriter(w.ResponseWriter)
	if server == nil || w.notified.Load() { // whoever has asked may have taken the one notice
		return false, false
	}
	// CloseNotify panics once the server has finished the request, as it has behind
	// middleware that gave up on this goroutine.
	defer func() { _ = recover() }()
	notice := server.CloseNotify()
	// The notice is left in the channel for outer middleware.
	for pause, waited := 20*time.Microsecond, time.Duration(0); len(notice) == 0 && waited < noticeWait; pause *= 2 {
		time.Sleep(pause)
		waited += pause
	}
	w.asked, w.gone = true, len(notice) > 0
	return w.gone, true
}
