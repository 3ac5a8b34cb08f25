package orders

import (
	_ "embed"
	"html/template"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
)

//go:embed page.html
var source string

var layout = template.Must(template.New("orders").Parse(source))

// Switch is a value of the page's "slow" parameter.
type Switch struct{ Name, Label string }

// Switches are the ways in which the page can be slow.
var Switches = []Switch{{"lock", "a lock"}, {"cpu", "a CPU loop"}, {"upstream", "a slow upstream"}, {"queries", "an N+1"}}

type view struct {
	Slow, Receipt, TraceID     string
	Orders, Items, Days, Views int
	Took                       time.Duration
	Switches                   []Switch
}

// Handler serves GET /orders.
func (b *Book) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /orders", b.page)
	return mux
}

func (b *Book) page(w http.ResponseWriter, r *http.Request) {
	began, span := time.Now(), trace.SpanFromContext(r.Context())
	v := view{Slow: r.FormValue("slow"), Orders: orderCount, Switches: Switches}
	if id := span.SpanContext().TraceID(); id.IsValid() {
		v.TraceID = id.String()
	}
	if v.Slow != "" && !slices.ContainsFunc(Switches, func(s Switch) bool { return s.Name == v.Slow }) {
		http.Error(w, "slow must be lock, cpu, upstream or queries", http.StatusBadRequest)
		return
	}
	span.SetAttributes(attribute.Int("orders.count", orderCount))

	var err error
	if v.Items, err = countItems(r.Context(), v.Slow == "queries"); err == nil {
		v.Days, err = b.deliveryDays(r.Context(), v.Slow == "upstream")
	}
	if err != nil {
		slog.ErrorContext(r.Context(), "could not load the orders", "error", err)
		http.Error(w, "The orders could not be loaded.", http.StatusBadGateway)
		return
	}
	var effort time.Duration
	switch v.Slow {
	case "lock":
		b.startExport()
	case "cpu":
		effort = slowBy
	}
	v.Views = b.countView()
	v.Receipt = receiptCode(effort)
	v.Took = time.Since(began).Round(time.Millisecond)

	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	_ = layout.Execute(w, v) // it fails only if the client has left
}
