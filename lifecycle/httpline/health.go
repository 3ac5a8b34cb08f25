package httpline

import (
	"net/http"

	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
)

// Liveness answers 200 for as long as the process can serve at all.
func Liveness() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { probe(w, true) })
}

// Readiness answers 200 from the success of r's init line until its shutdown
// begins, and 503 before and after. Mount it outside [Wrap], or [Skip] it.
func Readiness(r *lifecycle.Runner) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { probe(w, private.Of(r).Ready()) })
}

func probe(w http.ResponseWriter, ok bool) {
	w.Header().Set("Cache-Control", "no-store")
	if !ok {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write([]byte("ok\n"))
}
