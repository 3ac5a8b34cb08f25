package evidence

import (
	"slices"
	"strings"
	"time"
)

// A call's span often lasts until a body or a set of rows is closed. This file tells
// a call that takes a command's time from one that is only open meanwhile.

// Calls is one call that another library has reported, or several of one summary.
type Calls struct {
	Summary string
	// Open says whether one of them was under way at a time of the run.
	Open func(at time.Duration) bool
	// Newest says whether, of all calls under way at that time, one of them began last.
	Newest func(at time.Duration) bool
}

// Call returns the place where the command waited for calls, if that is known. If
// most samples taken during them show the command busy with something else, it
// returns false.
func (l *Log) Call(calls Calls) (_ Finding, waited bool) {
	samples, _ := l.read()
	all := slices.DeleteFunc(newTimeline(samples), func(m moment) bool { return m.Own == nil || !calls.Open(m.At) })
	line := slices.DeleteFunc(slices.Clone(all), func(m moment) bool {
		// A single goroutine that has begun another call is no longer in the earlier one.
		return m.CallAside || m.Serial && !calls.Newest(m.At) || m.share(calls.elsewhere) > 0.5
	})
	if 2*len(line) < len(all) {
		return Finding{}, false
	}
	return line.common(), true
}

// elsewhere reports a path that cannot be inside one of the calls.
func (c Calls) elsewhere(p *path) bool {
	switch p.Kind {
	case Pool:
		return true
	case Database:
		return c.areHTTP()
	case Sleep, System:
		return c.areHTTP() && !p.inRoundTrip()
	case Network:
		return strings.HasPrefix(c.Summary, "SELECT ") && p.inRoundTrip()
	case CPU, Lock:
		for _, f := range p.Frames {
			if f.Origin >= Library || strings.HasPrefix(f.Function, "database/sql.") {
				return f.Origin == Application
			}
		}
	case Channel:
	}
	return false
}

// areHTTP leaves out DELETE, with which the summary of a statement can begin too.
func (c Calls) areHTTP() bool {
	method, host, _ := strings.Cut(c.Summary, " ")
	return host != "" && !strings.ContainsAny(host, " ?") && slices.Contains([]string{"GET", "HEAD", "POST", "PUT", "PATCH"}, method)
}

func (p *path) inRoundTrip() bool {
	return slices.ContainsFunc(p.Frames, func(f Frame) bool { return strings.HasSuffix(f.Function, ".RoundTrip") })
}
