package testkit

import (
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Timing is one entry of a Server-Timing header.
type Timing struct {
	Name, Desc string
	Dur        time.Duration
}

// Timings are all entries of a response.
type Timings []Timing

var timingEntry = regexp.MustCompile("^([-!#$%&'*+.^_`|~0-9A-Za-z]+)" + `(?:;dur=(\d+(?:\.\d+)?))?(?:;desc="([ !#-\[\]-~]*)")?$`)

// ServerTiming parses the header, and fails the test on anything but tokens,
// numbers and printable quoted strings.
func ServerTiming(t testing.TB, h http.Header) Timings {
	t.Helper()
	var timings Timings
	for _, value := range h.Values("Server-Timing") {
		for entry := range strings.SplitSeq(value, ",") {
			m := timingEntry.FindStringSubmatch(strings.TrimSpace(entry))
			require.NotNil(t, m, "Server-Timing entry %q", entry)
			ms, _ := strconv.ParseFloat(m[2], 64) // no dur reads as 0, as in a browser
			timings = append(timings, Timing{m[1], m[3], time.Duration(ms*1000+0.5) * time.Microsecond})
		}
	}
	return timings
}

// Names lists the entries' names.
func (ts Timings) Names() []string {
	var names []string
	for _, t := range ts {
		names = append(names, t.Name)
	}
	return names
}

// Get returns the first entry of that name, or a zero one.
func (ts Timings) Get(name string) Timing {
	for _, t := range ts {
		if t.Name == name {
			return t
		}
	}
	return Timing{}
}

// IDs returns the trace id and span id of the traceparent entry.
func (ts Timings) IDs() (trace, span string) {
	parts := strings.Split(ts.Get("traceparent").Desc, "-")
	if len(parts) != 4 {
		return "", ""
	}
	return parts[1], parts[2]
}
