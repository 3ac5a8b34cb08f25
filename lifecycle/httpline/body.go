package httpline

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

// defaultMaxCommandBody is what net/http itself reads of a URL-encoded form.
const defaultMaxCommandBody = 10 << 20

var errBodyGone = errors.New("stageline: the handler has taken the request's body; read it in an earlier stage")

func errBodyTooLarge(limit int64) error {
	size := fmt.Sprintf("%d bytes", limit)
	if limit > 0 && limit%(1<<20) == 0 {
		size = fmt.Sprintf("%d MiB", limit>>20)
	}
	return fmt.Errorf("stageline: a command may read only the first %s of a request's body; raise httpline.MaxCommandBody, or leave the rest to the handler: %w",
		size, &http.MaxBytesError{Limit: limit})
}

// sharedBody lets any number of commands read a body, and then the handler. It
// reads nothing until someone asks, so "Expect: 100-continue" works as before.
// The time in a read counts as a wait for the client.
type sharedBody struct {
	runner *lifecycle.Runner
	source io.ReadCloser
	limit  int64       // for commands
	over   atomic.Bool // the request has ended, and source may not be touched

	mu    sync.Mutex
	kept  []byte
	err   error // what source said after kept
	taken bool  // the handler has read past kept
}

// commandReader is a command's own position in the body.
type commandReader struct {
	body *sharedBody
	run  *lifecycle.Run
	at   int
}

func (b *sharedBody) commandReader(run *lifecycle.Run) io.ReadCloser {
	return &commandReader{body: b, run: run}
}

func (r *commandReader) Read(p []byte) (int, error) {
	r.run.Pause()
	defer r.run.Resume()
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	limit := int(min(b.limit, math.MaxInt-1))
	if r.at == len(b.kept) && len(p) > 0 && b.err == nil && len(b.kept) <= limit {
		if b.taken || b.over.Load() {
			return 0, errBodyGone
		}
		// One byte past the limit tells a body that fits from one that does not.
		var n int
		n, b.err = b.source.Read(p[:min(len(p), limit+1-len(b.kept))])
		b.kept = append(b.kept, p[:n]...)
	}
	n := copy(p, b.kept[r.at:min(len(b.kept), limit)])
	r.at += n
	switch {
	case n > 0 || len(p) == 0:
		return n, nil
	case len(b.kept) > limit:
		return 0, errBodyTooLarge(b.limit)
	}
	return 0, b.err
}

func (*commandReader) Close() error { return nil }

// handlerReader replays what commands read, and then streams the rest.
type handlerReader struct {
	body   *sharedBody
	run    *lifecycle.Run
	at     int
	atEOF  func()
	closed atomic.Bool
}

// limitedBody is the type by which ParseForm knows that middleware has set a
// limit of its own, and lifts the default one.
var limitedBody = reflect.TypeOf(http.MaxBytesReader(nil, nil, 0))

func (b *sharedBody) handlerReader(run *lifecycle.Run, atEOF func()) io.ReadCloser {
	r := &handlerReader{body: b, run: run, atEOF: atEOF}
	if reflect.TypeOf(b.source) == limitedBody {
		return http.MaxBytesReader(nil, r, math.MaxInt64-1)
	}
	return r
}

func (r *handlerReader) Read(p []byte) (n int, err error) {
	r.run.Pause()
	defer r.run.Resume()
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
	private.Of(r.body.runner).Progress(r.run) // nobody has been waiting for such a Read
	r.run.Pause()                             // the server reads what is left
	defer r.run.Resume()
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
