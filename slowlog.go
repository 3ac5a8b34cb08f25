package stageline

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

const (
	// slowLogInterval is the least time between two lines about one route and cause.
	slowLogInterval = time.Minute
	// maxSlowLogTopics bounds the memory of the log, and its lines in an interval.
	maxSlowLogTopics = 256
)

// slowLog is the observer that logs why a run was slow. Each route and cause has
// a limit of its own, so that a frequent one does not hide a rare one.
type slowLog struct {
	mu     sync.Mutex
	topics map[slowTopic]*slowLimit
	// overflow is shared by the topics for which there is no room.
	overflow slowLimit
}

type slowTopic struct {
	line        lifecycle.Line
	route, name string
	kind        lifecycle.CauseKind
}

type slowLimit struct {
	next       time.Time // of the next line
	suppressed int       // runs since the last one
}

func newSlowLog() *slowLog { return &slowLog{topics: map[slowTopic]*slowLimit{}} }

// Attach logs when the line ends, so that a stuck clear hides nothing. Only a
// cause inside clear has to wait for the run's end.
func (l *slowLog) Attach(h *lifecycle.Hooks) {
	h.OnLineEnd(func(rec *lifecycle.Record) {
		if rec.Cause != nil {
			l.log(rec, subject(rec), rec.Duration)
		}
	})
	h.OnEnd(func(rec *lifecycle.Record) {
		if rec.Cause == nil {
			return
		}
		if stage := &rec.Stages[rec.Cause.Stage]; stage.Stage == lifecycle.StageClear {
			l.log(rec, "the clear stage of "+subject(rec), stage.Duration)
		}
	})
}

func (l *slowLog) log(rec *lifecycle.Record, subject string, took time.Duration) {
	cause := rec.Cause
	suppressed, ok := l.admit(slowTopic{line: rec.Line, route: rec.Route, name: cause.Name, kind: cause.Kind})
	if !ok {
		return
	}
	var attrs []slog.Attr
	add := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, value))
		}
	}
	add("route", rec.Route)
	add("kind", string(cause.Kind))
	add("cause", cause.Name)
	if cause.Frame.File != "" {
		add("code", fmt.Sprintf("%s:%d", cause.Frame.File, cause.Frame.Line))
	}
	add("trace_id", rec.Trace.ID.String())
	if rec.HTTP != nil && rec.Route == "" {
		add("hint", "no route is known; see httpline.Routes and httpline.SetRoute")
	}
	if suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", suppressed))
	}
	message := fmt.Sprintf("stageline: %s took %s: %s", subject, formatDuration(took), cause)
	slog.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
}

// admit reports whether a line about topic is due, and how many runs went
// unlogged since the last one.
func (l *slowLog) admit(topic slowTopic) (suppressed int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	limit := l.topics[topic]
	if limit == nil {
		if len(l.topics) == maxSlowLogTopics {
			maps.DeleteFunc(l.topics, func(_ slowTopic, old *slowLimit) bool { return !now.Before(old.next) })
		}
		if limit = &l.overflow; len(l.topics) < maxSlowLogTopics {
			limit = &slowLimit{}
			l.topics[topic] = limit
		}
	}
	if now.Before(limit.next) {
		limit.suppressed++
		return 0, false
	}
	suppressed = limit.suppressed
	*limit = slowLimit{next: now.Add(slowLogInterval)}
	return suppressed, true
}

// subject never names a request by its path, which may hold a secret.
func subject(rec *lifecycle.Record) string {
	switch {
	case rec.HTTP != nil && rec.Route != "":
		return rec.HTTP.Method + " " + rec.Route
	case rec.HTTP != nil:
		return "a " + rec.HTTP.Method + " request"
	case rec.Route != "":
		return rec.Route
	}
	return "line " + string(rec.Line)
}

// formatDuration writes a duration as lifecycle.Cause does.
func formatDuration(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}
