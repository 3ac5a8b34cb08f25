package httpline

import (
	"errors"
	"io"
	"math"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
)

// maxSharedBody is what net/http itself reads of a URL-encoded form.
const maxSharedBody = 10 << 20

var (
	errBodyTooLarge = errors.New("stageline: a command may read only the first 10 MiB of a request's body; leave the rest to the handler")
	errBodyGone     = errors.New("stageline: the handler has taken the request's body; read it in an earlier stage")
)

// sharedBody lets any number of commands read a body, and then the handler. It
// reads nothing until someone asks, so "Expect: 100-continue" works as before.
type sharedBody struct {
	source io.ReadCloser
	over   atomic.Bool // the request has ended, and source may not be touched

	mu    sync.Mutex
	kept  []byte
	err   error // what source said after kept
	taken bool  // the handler has read past kept
}

// commandReader is a command's own position in the body.
type commandReader struct {
	body *sharedBody
	at   int
}

func (b *sharedBody) commandReader() io.ReadCloser { return &commandReader{body: b} }

func (r *commandReader) Read(p []byte) (int, error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.at == len(b.kept) && len(p) > 0 && b.err == nil && len(b.kept) <= maxSharedBody {
		if b.taken || b.over.Load() {
			return 0, errBodyGone
		}
		// One byte past the limit tells a body that fits from one that does not.
		var n int
		n, b.err = b.source.Read(p[:min(len(p), maxSharedBody+1-len(b.kept))])
		b.kept = append(b.kept, p[:n]...)
	}
	n := copy(p, b.kept[r.at:min(len(b.kept), maxSharedBody)])
	r.at += n
	switch {
	case n > 0 || len(p) == 0:
		return n, nil
	case len(b.kept) > maxSharedBody:
		return 0, errBodyTooLarge
	}
	return 0, b.err
}

func (*commandReader) Close() error { return nil }

// handlerReader replays what commands read, and then streams the rest.
type handlerReader struct {
	body   *sharedBody
	at     int
	atEOF  func()
	closed atomic.Bool
}

// limitedBody is the type by which ParseForm knows that middleware has set a
// limit of its own, and lifts the default one.
var limitedBody = reflect.TypeOf(http.MaxBytesReader(nil, nil, 0))

func (b *sharedBody) handlerReader(atEOF func()) io.ReadCloser {
	r := &handlerReader{body: b, atEOF: atEOF}
	if reflect.TypeOf(b.source) == limitedBody {
		return http.MaxBytesReader(nil, r, math.MaxInt64-1)
	}
	return r
}

func (r *handlerReader) Read(p []byte) (n int, err error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case r.closed.Load():
		return b.source.Read(p) // for the server's own error
	case r.at < len(b.kept):
		n = copy(p, b.kept[r.at:])
		r.at += n
	case b.err != nil:
		err = b.err
	default:
		b.taken = true
		n, err = b.source.Read(p)
	}
	if err == io.EOF {
		r.atEOF()
	}
	return n, err
}

// Close takes no lock, since it may be called to end a Read that is blocked.
func (r *handlerReader) Close() error {
	r.closed.Store(true)
	return r.body.source.Close()
}

// passOnBodyLimit is for a 413 from a handler that has limited its request's
// body. http.MaxBytesReader would tell the server to answer at once and close the
// connection, but through a method that no wrapper can have. So another reader,
// which has the real writer, is made to hit its limit. body is not asked whether
// it hit its own: a proxy's transport may still be reading it.
func passOnBodyLimit(w http.ResponseWriter, body io.Reader) {
	if reflect.TypeOf(body) == limitedBody {
		_, _ = http.MaxBytesReader(w, io.NopCloser(strings.NewReader("x")), 0).Read(make([]byte, 1))
	}
}
