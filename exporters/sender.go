package exporters

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

const (
	firstBackoff = 250 * time.Millisecond
	maxBackoff   = 2 * time.Second
	// maxPause keeps one wrong Retry-After from ending the export for good.
	maxPause = time.Hour

	defaultOTLPTimeout   = 10 * time.Second
	defaultExportTimeout = 30 * time.Second
)

// newLogLimit allows one line in five minutes.
func newLogLimit() *rate.Limiter { return rate.NewLimiter(rate.Every(5*time.Minute), 1) }

// sender repeats requests as OTLP allows, keeps the pauses that the collector asks
// for, and logs failures rarely. The OTLP clients' own retrying is off, because it
// forgets a pause from one batch to the next.
type sender struct {
	what string
	to   *destination
	// timeout bounds the attempts at one request and the waits between them, apart
	// from pauses. Zero is no limit for an attempt.
	timeout time.Duration
	// throttleLimit is how long a request is offered to a collector that asks for pauses.
	throttleLimit time.Duration

	failing                atomic.Bool
	failureLog, warningLog *rate.Limiter

	mu           sync.Mutex
	pausedUntil  time.Time
	pauseChanged chan struct{}
}

func newSender(what string, to *destination, exportTimeout time.Duration) *sender {
	timeout := cmp.Or(min(to.timeout, exportTimeout), to.timeout, exportTimeout)
	return &sender{
		what: what, to: to, timeout: timeout, throttleLimit: cmp.Or(exportTimeout, defaultExportTimeout),
		failureLog: newLogLimit(), warningLog: newLogLimit(), pauseChanged: make(chan struct{}),
	}
}

// send calls upload until the collector has given its final answer or the time is up.
func (s *sender) send(ctx context.Context, upload func(context.Context) error) answer {
	a := answer{failure: "the collector has asked for a pause", hint: hintThrottled}
	if !s.awaitPause(ctx) {
		return a
	}
	first, left := time.Now(), cmp.Or(s.timeout, defaultOTLPTimeout)
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		began := time.Now()
		a = s.attempt(ctx, left, upload)
		left -= time.Since(began)
		wait := backoff/2 + rand.N(backoff) //nolint:gosec // Jitter is no secret.
		if a.pause > 0 {
			s.setPause(min(a.pause, maxPause))
			if time.Since(first) >= s.throttleLimit {
				return a
			}
		} else {
			left -= wait
		}
		if !a.retryable || left <= 0 || !sleep(ctx, wait) || !s.awaitPause(ctx) {
			return a
		}
	}
}

func (s *sender) attempt(ctx context.Context, limit time.Duration, upload func(context.Context) error) answer {
	if s.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	var a answer
	if err := upload(context.WithValue(ctx, answerKey{}, &a)); err != nil && !a.known {
		a.failure = s.to.secrets.hide(err.Error())
	}
	return a
}

// pause returns the time before which nothing may be sent, and a channel that is
// closed when that changes.
func (s *sender) pause() (until time.Time, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pausedUntil, s.pauseChanged
}

func (s *sender) setPause(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.pauseChanged)
	s.pausedUntil, s.pauseChanged = time.Now().Add(d), make(chan struct{})
}

func (s *sender) awaitPause(ctx context.Context) bool {
	until, _ := s.pause()
	return sleep(ctx, time.Until(until))
}

// sleep reports whether d has passed. It does not start a wait that ctx would cut short.
func sleep(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return true
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < d {
		return false
	}
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// report logs what went wrong with a request, if anything did.
func (s *sender) report(a answer) {
	s.failing.Store(a.failure != "")
	log := func() *slog.Logger { return slog.With("endpoint", s.to.shown, "protocol", s.to.protocol) }
	switch {
	case a.failure != "" && s.failureLog.Allow():
		log().Warn("stageline: could not export "+s.what, "error", a.failure, "hint", cmp.Or(a.hint, hintUnreachable))
	case a.rejected > 0 && s.failureLog.Allow():
		log().Warn("stageline: could not export "+s.what, "error", "the collector rejected a part: "+a.message, "rejected", a.rejected)
	case a.rejected <= 0 && a.message != "" && s.warningLog.Allow():
		log().Warn("stageline: the collector took the "+s.what+" with a warning", "warning", a.message)
	}
}
