package httpline

import (
	"cmp"
	"encoding/hex"
	"slices"
	"strconv"
	"time"

	"github.com/stageline/stageline/internal/pattern"
	"github.com/stageline/stageline/lifecycle"
)

// maxTimingSize leaves room for the application's headers under nginx's default
// limit of 4 KB for all of them, past which it answers 502.
const maxTimingSize = 2000

const timingSeparator = ", "

// timingEntry is a stretch of the buffer that holds all entries.
type timingEntry struct {
	from, to int
	took     time.Duration
	stage    bool
}

// serverTiming encodes a record that was cut at the response's first byte.
func serverTiming(rec *lifecycle.Record) string {
	buf, entries := make([]byte, 0, 1024), make([]timingEntry, 0, 32)
	add := func(t *lifecycle.Timing, module string, path ...string) {
		from := len(buf)
		buf = append(appendEntry(buf, t.Duration, module, path), timingSeparator...)
		entries = append(entries, timingEntry{from, len(buf), t.Duration, len(path) == 1})
	}
	for i := range rec.Stages {
		s := &rec.Stages[i]
		if s.Outcome == lifecycle.OutcomeSkipped {
			continue
		}
		add(&s.Timing, "", string(s.Stage))
		for k := range s.Commands {
			if c := &s.Commands[k]; c.Outcome != lifecycle.OutcomeSkipped {
				add(&c.Timing, c.Plan.Module, string(s.Stage), c.Plan.Name)
			}
		}
	}
	for i := range rec.Steps {
		step := &rec.Steps[i]
		s := &rec.Stages[step.Stage]
		c := s.Commands[step.Command].Plan
		add(&step.Timing, c.Module, string(s.Stage), c.Name, step.Name)
	}

	tail := len(buf)
	buf = appendTraceparent(appendEntry(buf, rec.Duration, "", []string{"total"}), &rec.Trace)
	if len(buf) <= maxTimingSize {
		return string(buf)
	}
	short := make([]byte, 0, maxTimingSize)
	for _, e := range slowest(entries, maxTimingSize-(len(buf)-tail)) {
		short = append(short, buf[e.from:e.to]...)
	}
	return string(append(short, buf[tail:]...))
}

// slowest keeps, in their order, the stages and then the slowest others that fit.
func slowest(entries []timingEntry, room int) []timingEntry {
	slices.SortStableFunc(entries, func(a, b timingEntry) int {
		switch {
		case a.stage == b.stage:
			return cmp.Compare(b.took, a.took)
		case a.stage:
			return -1
		}
		return 1
	})
	kept := entries[:0]
	for _, e := range entries {
		size := e.to - e.from
		if size <= room {
			kept, room = append(kept, e), room-size
		} else if size < maxTimingSize/8 { // one endless name must not push all others out
			break
		}
	}
	slices.SortFunc(kept, func(a, b timingEntry) int { return a.from - b.from })
	return kept
}

func appendEntry(buf []byte, took time.Duration, module string, path []string) []byte {
	for i, name := range path {
		if i > 0 {
			buf = append(buf, '.')
		}
		buf = appendEscaped(buf, name, &plainInName)
	}
	micros := int64((max(took, 0) + time.Microsecond/2) / time.Microsecond)
	buf = strconv.AppendInt(append(buf, ";dur="...), micros/1000, 10)
	buf = append(buf, '.', byte('0'+micros/100%10), byte('0'+micros/10%10), byte('0'+micros%10))
	if module != "" {
		buf = append(appendEscaped(append(buf, `;desc="`...), module, &plainInDesc), '"')
	}
	return buf
}

// plainInName and plainInDesc say which bytes need no escape. Separators are
// escaped even inside quotes, for the many parsers that just split at them.
var plainInName, plainInDesc = func() (name, desc [256]bool) {
	for c := ' '; c <= '~'; c++ {
		name[c] = c != '%' && pattern.IsTokenChar(c)
		desc[c] = !slices.Contains([]rune(`%"\,;`), c)
	}
	return name, desc
}()

// appendEscaped percent-encodes, so that different names stay different.
func appendEscaped(buf []byte, s string, plain *[256]bool) []byte {
	const digits = "0123456789ABCDEF"
	for i := range len(s) {
		if c := s[i]; plain[c] {
			buf = append(buf, c)
		} else {
			buf = append(buf, '%', digits[c>>4], digits[c&0xf])
		}
	}
	return buf
}

func appendTraceparent(buf []byte, t *lifecycle.TraceRecord) []byte {
	if t.ID == (lifecycle.TraceID{}) {
		return buf
	}
	buf = hex.AppendEncode(append(buf, timingSeparator+`traceparent;desc="00-`...), t.ID[:])
	buf = hex.AppendEncode(append(buf, '-'), t.SpanID[:])
	if t.Sampled {
		return append(buf, `-01"`...)
	}
	return append(buf, `-00"`...)
}
