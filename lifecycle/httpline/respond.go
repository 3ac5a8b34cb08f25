package httpline

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// Respond returns the error with which a command answers early, as with a
// redirect or a cached page. It may be wrapped. The stage's other commands run to
// their end, and a failure among them beats it. Then h serves the request in place
// of the later stages and the wrapped handler, and the outcome is ok. h's time
// counts as the command's.
//
// If several commands of a stage respond, the one that was added first wins, and a
// warning is logged. An access check uses [Deny].
func Respond(h http.Handler) error {
	if h == nil {
		return errors.New("httpline.Respond was given a nil handler")
	}
	return &answer{h}
}

// Deny is [Respond] for access checks: it beats every Respond of its stage, such
// as a cache's. It cannot undo the answer of an earlier stage.
func Deny(h http.Handler) error {
	if h == nil {
		return errors.New("httpline.Deny was given a nil handler")
	}
	return &denial{h}
}

type (
	answer struct{ handler http.Handler }
	denial struct{ handler http.Handler }
)

// These texts are seen only where nobody takes the answer, as under Runner.Run.
func (*answer) Error() string {
	return "answered with httpline.Respond, which only a wrapped request takes"
}
func (*denial) Error() string { return "refused with httpline.Deny" }

const (
	rankRespond = 1 + iota
	rankDeny
)

func earlyAnswer(err error) (h http.Handler, rank int) {
	if d, ok := errors.AsType[*denial](err); ok {
		return d.handler, rankDeny
	}
	if a, ok := errors.AsType[*answer](err); ok {
		return a.handler, rankRespond
	}
	return nil, 0
}

// Rank implements [lifecycle.Responder].
func (*exchange) Rank(_ lifecycle.CommandPlan, err error) int {
	_, rank := earlyAnswer(err)
	return rank
}

// Respond implements [lifecycle.Responder].
func (x *exchange) Respond(ctx context.Context, err error, tied []lifecycle.CommandPlan) error {
	h, rank := earlyAnswer(err)
	x.responded = true
	switch {
	case x.writer.status == 0 && !x.aborted:
	case rank == rankDeny:
		return errors.New("httpline.Deny came after the handler had answered; move the check to an earlier stage")
	default:
		return nil
	}
	if rank == rankRespond && len(tied) > 1 {
		x.wrapper.ties.warn(ctx, tied)
	}
	return x.invoke(ctx, h)
}

// tieWarnings remembers when each command's answer was last reported as dropped.
type tieWarnings struct {
	mu   sync.Mutex
	last map[string]time.Time
}

func (t *tieWarnings) warn(ctx context.Context, tied []lifecycle.CommandPlan) {
	var dropped []string
	t.mu.Lock()
	if t.last == nil {
		t.last = map[string]time.Time{}
	}
	for _, c := range tied[1:] {
		if name := c.String(); time.Since(t.last[name]) >= time.Minute {
			t.last[name], dropped = time.Now(), append(dropped, name)
		}
	}
	t.mu.Unlock()
	if len(dropped) > 0 {
		slog.WarnContext(ctx, "stageline: several commands of a stage called Respond, and only the first was sent; an access check should use httpline.Deny",
			"stage", string(lifecycle.Current(ctx).Stage()), "sent", tied[0].String(), "dropped", strings.Join(dropped, ", "))
	}
}
