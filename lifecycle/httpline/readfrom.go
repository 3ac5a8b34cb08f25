package httpline

import (
	"errors"
	"io"
	"io/fs"
	"net/http"
)

// readFrom must not commit before a byte has come: if src fails at once, the
// handler may still answer with an error.
func (w *writer) readFrom(src io.Reader) (int64, error) {
	to, ok := w.ResponseWriter.(io.ReaderFrom)
	switch {
	case !ok || w.implied != http.StatusOK:
		return io.Copy(struct{ io.Writer }{w}, src)
	case isFile(src):
		return w.sendFile(to, src)
	}
	watched, before := &watchedReader{Reader: src, w: w}, w.size
	defer watched.resume()
	n, err := to.ReadFrom(watched)
	if w.size = before + n; err != nil && (watched.err == nil || !errors.Is(err, watched.err)) {
		w.failed(err)
	}
	return n, err
}

// sendFile hands a file down as it is, or the server could not use sendfile.
func (w *writer) sendFile(to io.ReaderFrom, src io.Reader) (int64, error) {
	first := w.commit(http.StatusOK)
	w.x.http.Streamed = true
	w.run.Pause()
	defer w.run.Resume()
	n, err := to.ReadFrom(src)
	if first && n == 0 && !errors.Is(err, http.ErrContentLength) { // nothing has reached the server
		w.status = 0
		w.removeTiming()
		return n, err
	}
	if first && w.timingMustGo() {
		w.removeTiming()
	}
	w.wroteBytes(n, err)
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

// watchedReader tells the writer of each piece before the server writes it. The
// time from one Read to the next is that of the write.
type watchedReader struct {
	io.Reader
	w      *writer
	paused bool
	err    error // the reader's own
}

func (r *watchedReader) Read(p []byte) (n int, err error) {
	r.resume()
	n, r.err = r.Reader.Read(p)
	if w := r.w; n > 0 {
		keepHead(w, p[:n])
		if r.paused = w.beginBody(n); r.paused {
			w.run.Pause()
		}
		_, _ = w.wrote(n, nil)
	}
	return n, r.err
}

func (r *watchedReader) resume() {
	if r.paused {
		r.paused = false
		r.w.run.Resume()
	}
}
