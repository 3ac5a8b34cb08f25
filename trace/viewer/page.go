package viewer

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

var (
	//go:embed assets/page.html
	pageSource string
	//go:embed assets/style.css
	styleSource string
)

// shownRows is how much of a long list is in view before it is unfolded.
const shownRows = 6

// page is what the template gets. One of Overview, Lookup and Problem is set.
type page struct {
	Overview *overview
	Lookup   *lookup
	Problem  string
	// TraceID or RunID is what was asked for.
	TraceID string
	RunID   uint64
	// Live means that the page reloads itself.
	Live bool
}

type compiled struct {
	template *template.Template
	policy   string
}

// assets inlines the style sheet and allows it by its hash. With no script and no
// second request, the page needs to know nothing of where it is mounted.
var assets = sync.OnceValue(func() compiled {
	style := strings.ReplaceAll(styleSource, "\r", "") // as a browser does before it hashes
	sum := sha256.Sum256([]byte(style))
	return compiled{
		policy: "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) +
			"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
		template: template.Must(template.New("page").Funcs(template.FuncMap{
			"style":     func() template.CSS { return template.CSS(style) }, //nolint:gosec // Our own file.
			"waterfall": drawWaterfall,
			"percent":   func(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) },
			"ago":       ago,
			"foldRuns":  fold[runSummary],
			"foldCosts": fold[cost],
			"foldWaits": fold[flightView],
			"foldFinds": fold[finding],
		}).Parse(pageSource)),
	}
})

func writePage(w http.ResponseWriter, status int, p *page) {
	var body bytes.Buffer
	err := assets().template.Execute(&body, p)
	write(w, status, "text/html; charset=utf-8", body.Bytes(), err)
}

type folded[T any] struct{ Shown, Rest []T }

func fold[T any](list []T) folded[T] {
	n := min(len(list), shownRows)
	return folded[T]{list[:n], list[n:]}
}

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
		return "good"
	case reasonBudget, reasonOptional:
		return "warn"
	}
	return "bad"
}

// Label is the blame in a word or two.
func (b blame) Label() string {
	switch {
	case b.Reason == reasonStuck:
		return "Stuck"
	case b.Reason == reasonBudget:
		return "Slow"
	case b.Reason == reasonStatus:
		return "Answered 5xx"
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
	case s.Status >= http.StatusInternalServerError:
		return "bad"
	}
	return toneOf(s.Outcome)
}

func toneOf(outcome string) string {
	switch outcome {
	case "ok":
		return "good"
	case "canceled", "skipped":
		return "quiet"
	}
	return "bad"
}
