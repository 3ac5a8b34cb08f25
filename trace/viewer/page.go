package viewer

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"slices"
	"strings"
	"sync"
)

var (
	//go:embed assets/*.html
	templates embed.FS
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
	// Route, TraceID or RunID is what was asked for.
	Route   string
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
		template: template.Must(template.New("page.html").Funcs(template.FuncMap{
			"style":      func() template.CSS { return template.CSS(style) }, //nolint:gosec // Our own file.
			"waterfall":  drawWaterfall,
			"percent":    percent,
			"foldStack":  foldStack,
			"foldCauses": fold[causeCost],
			"foldRoutes": fold[routeView],
			"ago":        ago,
			"foldRuns":   fold[runSummary],
			"foldCosts":  fold[cost],
			"foldWaits":  fold[flightView],
			"foldFinds":  fold[finding],
		}).ParseFS(templates, "assets/*.html")),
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

// foldedStack has the frames around the cause's line in view, and the others folded.
type foldedStack struct {
	Deeper, Shown, Callers []frameRow
	Dropped                int
}

type frameRow struct {
	frameView
	Guilty bool
}

func foldStack(s *stackView) foldedStack {
	const callees, callers = 5, 3
	rows := make([]frameRow, len(s.Frames))
	for i, f := range s.Frames {
		rows[i] = frameRow{f, i == s.guilty}
	}
	from := max(s.guilty-callees, 0)
	to := min(max(s.guilty+1+callers, shownRows), len(rows))
	return foldedStack{rows[:from], rows[from:to], rows[to:], s.DroppedFrames}
}

// HasCommands reports whether the service has more than a wrapped handler. If not,
// what the page says about commands and stages would only repeat the routes.
func (o *overview) HasCommands() bool {
	for _, l := range o.Lines {
		for _, s := range l.Stages {
			if slices.ContainsFunc(s.Commands, func(c commandView) bool { return !c.Handler }) {
				return true
			}
		}
	}
	return false
}
