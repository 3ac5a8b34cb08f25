// Package spareport receives the records that package spa posts from browsers,
// and shows them to the server's observers, under lines named "browser:spa" and
// so on.
//
// Anyone can post a report, so nothing in one can add a name or a series. Times
// and outcomes within the bounds can still be made up: do not page on them.
package spareport

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/private"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/internal/wire"
)

// Option changes what [Handler] accepts.
type Option func(*handler)

// Steps declares the names of the steps that browsers may report. Other steps
// are left out of the record, and counted as dropped. It panics if a name is
// blank, longer than 256 bytes, or not printable text.
func Steps(stepNames ...string) Option {
	for _, name := range stepNames {
		if err := names.Check(name); err != nil {
			panic(fmt.Sprintf("stageline: spareport: the step name %q %v", name, err))
		}
	}
	return func(h *handler) {
		for _, name := range stepNames {
			h.steps[name] = true
		}
	}
}

// RateLimit bounds the reports that are read, from all clients together. The
// default is 100 a second, with bursts of 200. A burst of zero accepts none.
func RateLimit(perSecond float64, burst int) Option {
	return func(h *handler) { h.limit = rate.NewLimiter(rate.Limit(perSecond), burst) }
}

type handler struct {
	runner  *lifecycle.Runner
	lines   map[string]*declaredLine
	steps   map[string]bool
	limit   *rate.Limiter
	origins http.CrossOriginProtection
}

// Handler returns the handler for the path given to spa.ReportTo. Mount it
// outside httpline.Wrap. r must be built from the same modules as the browser's
// Runner: its standard lines, with their stages, commands and the routes of
// their page actions, are the only names accepted. Handler panics if r is nil.
//
// A report is taken to have ended as it arrives. It holds at most 64 KiB, 100
// steps and five minutes. The answer is 204, or else 405 for another method than
// POST, 403 for another origin, 429 past the [RateLimit], 413 for a large body,
// 400 for another format or version, and 422 for a record that r cannot have made.
func Handler(r *lifecycle.Runner, opts ...Option) http.Handler {
	if r == nil {
		panic("stageline: spareport: the Runner is nil")
	}
	h := &handler{runner: r, lines: map[string]*declaredLine{}, steps: map[string]bool{}, limit: rate.NewLimiter(100, 200)}
	for _, opt := range opts {
		if opt != nil {
			opt(h)
		}
	}
	for _, line := range []lifecycle.Line{
		lifecycle.LineInit, lifecycle.LineCustomer, lifecycle.LineSPA, lifecycle.LineAfterSPA, lifecycle.LineClose,
	} {
		if plan, err := private.Of(r).Reported(line); err == nil {
			h.lines[string(line)] = declare(plan)
		}
	}
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Method != http.MethodPost:
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "reports are sent with POST", http.StatusMethodNotAllowed)
	case !h.sameOrigin(r):
		http.Error(w, "reports come from pages of this origin", http.StatusForbidden)
	case !h.limit.Allow():
		w.Header().Set("Retry-After", "1")
		http.Error(w, "too many reports", http.StatusTooManyRequests)
	default:
		h.receive(w, r)
	}
}

// sameOrigin also refuses a request that names no origin, as no browser's does.
func (h *handler) sameOrigin(r *http.Request) bool {
	named := r.Header.Get("Sec-Fetch-Site") != "" || r.Header.Get("Origin") != ""
	return named && h.origins.Check(r) == nil
}

// receive never repeats the client's words in its answer.
func (h *handler) receive(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, wire.MaxBytes))
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		http.Error(w, fmt.Sprintf("a report holds at most %d bytes", wire.MaxBytes), http.StatusRequestEntityTooLarge)
		return
	}
	var report wire.Report
	if err != nil || json.Unmarshal(body, &report) != nil || report.Version != wire.Version {
		http.Error(w, fmt.Sprintf("the body is not a JSON report of version %d", wire.Version), http.StatusBadRequest)
		return
	}
	line := h.lines[report.Line]
	if line == nil {
		http.Error(w, "the line is not one that browsers run", http.StatusUnprocessableEntity)
		return
	}
	rec, err := line.rebuild(&report, h.steps, time.Now())
	if err != nil {
		http.Error(w, err.Error(), http.StatusUnprocessableEntity)
		return
	}
	private.Of(h.runner).Report(lifecycle.Line(report.Line), rec)
	w.WriteHeader(http.StatusNoContent)
}
