package viewer

import (
	"cmp"
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// This file has the page's wording for durations, names and causes.

// The classes that colour the page.
const (
	toneGood  = "good"
	toneWarn  = "warn"
	toneBad   = "bad"
	toneQuiet = "quiet"
)

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

// String gives about three significant digits.
func (m millis) String() string {
	d := time.Duration(m)
	unit, name := time.Microsecond, "µs"
	switch {
	case d >= 100*time.Second:
		return d.Round(time.Second).String()
	case d >= time.Second:
		unit, name = time.Second, "s"
	case d >= time.Millisecond:
		unit, name = time.Millisecond, "ms"
	}
	n, decimals := float64(d)/float64(unit), 2
	if n >= 10 {
		decimals = 1
	}
	if n >= 100 {
		decimals = 0
	}
	text := strconv.FormatFloat(n, 'f', decimals, 64)
	if decimals > 0 {
		text = strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
	}
	return text + " " + name
}

func ago(t time.Time) string {
	switch d := time.Since(t); {
	case d < time.Second:
		return "just now"
	case d < time.Minute:
		return fmt.Sprintf("%d s ago", d/time.Second)
	case d < time.Hour:
		return fmt.Sprintf("%d min ago", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h ago", d/time.Hour)
	default:
		return fmt.Sprintf("%d days ago", d/(24*time.Hour))
	}
}

// Tone is the class that colours what a reason is given for.
func (r reason) Tone() string {
	switch r {
	case reasonLongest:
		return toneGood
	case reasonBudget, reasonOptional:
		return toneWarn
	}
	return toneBad
}

// Label is the blame in a word or two.
func (b blame) Label() string {
	switch {
	case b.Reason == reasonStuck:
		return "Stuck"
	case b.Reason == reasonBudget:
		return "Slow"
	case b.Reason == reasonStatus:
		return "Server error"
	case b.Reason == reasonLongest:
		return "Within budget"
	case b.Outcome == "panic":
		return "Panicked"
	case b.Outcome == "timeout":
		return "Timed out"
	}
	return "Failed"
}

// Tone is the class that colours the run.
func (s runSummary) Tone() string {
	switch {
	case s.Blame != nil:
		return s.Blame.Reason.Tone()
	case s.ServerFault:
		return toneBad
	}
	return toneOf(s.Outcome)
}

func toneOf(outcome string) string {
	switch outcome {
	case "ok":
		return toneGood
	case "canceled", "skipped":
		return toneQuiet
	}
	return toneBad
}

func requestName(line lifecycle.Line, method, route, urlPath string) string {
	if method == "" && route == "" {
		return string(line)
	}
	return strings.TrimSpace(method + " " + cmp.Or(route, urlPath))
}

// Request names the run by its route, or else by its path or line.
func (b blame) Request() string { return b.request }

// Declared reports whether the blame is on something with a name of its own,
// unlike the handler.
func (b blame) Declared() bool { return b.Command != "" && !b.Handler }

// Headline is the most exact name that the service's author would know.
func (b blame) Headline() string {
	switch {
	case b.Declared():
		return b.Name()
	case b.NamesCause():
		return b.Cause.Short()
	}
	return cmp.Or(b.Step, b.request)
}

// Brief is the blame for a row that names the request already.
func (b blame) Brief() string {
	switch {
	case b.Declared():
		return b.Name()
	case b.NamesCause():
		return b.Cause.Short()
	}
	return cmp.Or(b.Step, b.Name())
}

// NamesCause reports whether the cause explains what went wrong. It says where the
// time went, which need not be where a run failed.
func (b blame) NamesCause() bool {
	return b.Cause.Known() && (b.Reason == reasonBudget || b.Reason == reasonStuck || b.Outcome == "timeout")
}

// NamesStep reports whether the step adds to what the cause says.
func (b blame) NamesStep() bool {
	return b.Step != "" && (b.Cause == nil || b.Cause.Kind != lifecycle.CauseStep)
}

// Short is the cause's name, without the path of a function's package.
func (c *causeView) Short() string {
	switch c.Kind {
	case lifecycle.CauseCall, lifecycle.CauseRepeatedCall, lifecycle.CauseStep:
		return c.Name
	}
	return frameView{Function: c.Name}.Func()
}

// Phrase is the cause without its place, as in "3.7 s waiting for the database". It
// does not repeat a summary that is the headline.
func (b blame) Phrase() string {
	c := lifecycle.Cause{Kind: b.Cause.Kind, Name: b.Cause.Name, Count: b.Cause.Count, Duration: time.Duration(b.Cause.Duration)}
	c.Duration = c.Duration.Round(time.Millisecond) // as the waterfall has it
	if b.Headline() == c.Name {
		switch c.Kind {
		case lifecycle.CauseCall:
			c.Name = "this call"
		case lifecycle.CauseRepeatedCall:
			c.Name = "this kind"
		}
	}
	return c.String()
}

// Activity is the cause without its time and place, as in "waiting for the database".
func (c *causeView) Activity() string {
	return strings.TrimPrefix((&lifecycle.Cause{Kind: c.Kind, Name: c.Name, Count: c.Count}).String(), "0 ms ")
}

// Tag is the cause's kind in a word or two.
func (c *causeView) Tag() string {
	if c.Kind == lifecycle.CauseRepeatedCall {
		return fmt.Sprintf("%d calls", c.Count)
	}
	return string(c.Kind)
}

// Func is the function without the path of its package.
func (f frameView) Func() string {
	// Type arguments, which follow the name, may have slashes too.
	name, _, _ := strings.Cut(f.Function, "[")
	return f.Function[strings.LastIndexByte(name, '/')+1:]
}

// Folder is the last folder of the file's path, with its slash. The rest is that of
// the machine that built the program.
func (f frameView) Folder() string {
	if folder, _ := path.Split(f.File); folder != "" {
		return path.Base(folder) + "/"
	}
	return ""
}

// Base is the file's own name.
func (f frameView) Base() string { return path.Base(f.File) }

// Result is what the caller got: an HTTP status, a gRPC code or else the outcome.
func (s runSummary) Result() string {
	if s.Status != 0 {
		return strconv.Itoa(s.Status)
	}
	return cmp.Or(s.RPCCode, s.Outcome)
}

// Verdict is what to say at the top of the run's page, or nil for nothing.
func (r runView) Verdict() *blame {
	if f, wrong := r.finding(); wrong || f.Declared() {
		return &f.blame
	}
	return nil
}

// AlsoSlow is why the run was slow, if its verdict is about something else.
func (r runView) AlsoSlow() *blame {
	if r.Cause == nil || r.Blame != nil && r.Blame.Cause != nil {
		return nil
	}
	return r.slowBlame
}

// Headline names the commands that the run waits for or, in a handler, its cause.
func (f flightView) Headline() string {
	if len(f.Waiting) == 1 && f.Waiting[0].Handler && f.Cause.Known() {
		return f.Cause.Short()
	}
	if len(f.Waiting) == 0 && f.Stage == lifecycle.StageClear {
		return cleanups.Command
	}
	waiting := make([]string, len(f.Waiting))
	for i, c := range f.Waiting {
		waiting[i] = c.Name()
	}
	return strings.Join(waiting, ", ")
}
