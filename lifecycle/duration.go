package lifecycle

import (
	"math"
	"time"
)

// This file says how much of a run's time is the server's, and who is to blame for it.

// minPause is the least that waits for the client must add up to before they are
// left out. Every write is timed as a wait, and most only fill a buffer.
const minPause = time.Millisecond

// pauses adds up the time in which a command waits for its client. Waits that
// overlap count once.
type pauses struct {
	open         int
	since, total time.Duration
	// long runs from the first to the last wait that was more than a write to a buffer.
	long period
}

func (p *pauses) begin(now time.Duration) {
	if p.open++; p.open == 1 {
		p.since = now
	}
}

func (p *pauses) end(now time.Duration) {
	if p.open == 1 {
		p.total += now - p.since
		if now-p.since >= minPause {
			if p.long.end == 0 {
				p.long.begin = p.since
			}
			p.long.end = now
		}
	}
	p.open = max(p.open-1, 0)
}

// progress says that the command has got something done. A wait that is still open
// is then another goroutine's, and has not held the command up so far.
func (p *pauses) progress(now time.Duration) { p.since = now }

// mark is a moment in a command, with how long that had waited for its client by then.
type mark struct{ at, paused time.Duration }

// noCut is the beginning of a stream that never begins.
var noCut = mark{at: math.MaxInt64}

// mark needs the call's mutex.
func (inv *invocation) mark(now time.Duration) mark {
	m := mark{at: now, paused: inv.pauses.total}
	if inv.pauses.open > 0 {
		m.paused += max(now-inv.pauses.since, 0)
	}
	return m
}

// markProgress is mark for a moment that the command itself has reached.
func (inv *invocation) markProgress(now time.Duration) mark {
	inv.pauses.progress(now)
	return inv.mark(now)
}

// markOf is markProgress for a caller that does not hold the mutex.
func (call *Call) markOf(inv *invocation) mark {
	call.mu.Lock()
	defer call.mu.Unlock()
	return inv.markProgress(call.elapsed())
}

// limit returns end, or cut if a stream began between m and end.
func (m mark) limit(end, cut mark) mark {
	if m.at <= cut.at && cut.at < end.at {
		return mark{at: cut.at, paused: min(cut.paused, end.paused)}
	}
	return end
}

// until returns the server's time from m to end.
func (m mark) until(end, cut mark) time.Duration {
	end = m.limit(end, cut)
	if paused := end.paused - m.paused; paused >= minPause {
		return max(end.at-m.at-paused, 0)
	}
	return end.at - m.at
}

// settle derives a stage's duration and blame from those of its parallel commands.
func (s *StageRecord) settle() {
	// The last two ends as they would be had nobody waited for the client, and the real last.
	last, before, realLast := s.Begin, s.Begin, s.Begin
	for i := range s.Commands {
		c := &s.Commands[i]
		if c.Outcome == OutcomeSkipped {
			continue
		}
		realLast = max(realLast, c.End)
		if end := c.Begin + c.Duration; end >= last {
			before, last, s.Blocker = last, end, i
		} else {
			before = max(before, end)
		}
	}
	s.Duration, s.Blocking = s.End-s.Begin-(realLast-last), last-before
}

// extend adds the answer that command k gave after the parallel commands. It gets
// the blame if it took longer than they did.
func (s *StageRecord) extend(k int, took, end time.Duration) {
	switch {
	case k == s.Blocker:
		s.Blocking += took
	case took >= s.Duration:
		s.Blocker, s.Blocking = k, took
	}
	c := &s.Commands[k]
	c.End, c.Duration = end, c.Duration+took
	s.End, s.Duration = end, s.Duration+took
}

// lineDuration leaves out what the stages leave out, and all that follows the cut.
func lineDuration(stages []StageRecord, end time.Duration, cut mark) time.Duration {
	total := min(end, cut.at)
	for i := range stages {
		if s := &stages[i]; s.Outcome != OutcomeSkipped && s.Begin <= cut.at {
			total -= max(min(s.End, cut.at)-s.Begin-s.Duration, 0)
		}
	}
	return total
}
