// Package pages is the shop's HTML, and the control that breaks it.
package pages

import (
	"bytes"
	"context"
	_ "embed"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/examples/shop/internal/model"
	"github.com/stageline/stageline/examples/shop/internal/orders"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

//go:embed page.html
var source string

var layout = template.Must(template.New("page").Parse(source))

// StageResolvePage finds out which page this is, before anything is loaded for it.
const StageResolvePage lifecycle.Stage = "resolve_page"

// Module adds that stage, in which old addresses are sent on to new ones.
func Module() lifecycle.Option {
	return lifecycle.Module("pages",
		lifecycle.InsertAfter(lifecycle.StageResolveUserDeps, StageResolvePage),
		lifecycle.On(StageResolvePage, "route", func(ctx context.Context) error {
			if id, old := strings.CutPrefix(httpline.Request(ctx).URL.Path, "/p/"); old {
				return httpline.Respond(http.RedirectHandler("/products/"+url.PathEscape(id), http.StatusMovedPermanently))
			}
			return nil
		}),
	)
}

// Site renders the pages.
type Site struct{ Board *faults.Board }

type view struct {
	Title, Message string
	Notes          []string
	Listing        []model.Product
	Shown          model.Product
	Stock          int
	Suggestions    []model.Product
	Price          func(int) string
	TraceID        string
	Board          *faults.Board
	Modules, Modes []string
	Switches       []orders.Switch
}

// Handler is an ordinary router, as an application would have had before.
func (s Site) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.page)
	mux.HandleFunc("GET /products/{id}", s.page)
	return mux
}

func (s Site) page(w http.ResponseWriter, r *http.Request) {
	ctx := r.Context()
	v := view{Title: "Things that tell the time"}
	var err error
	if v.Price, err = model.Price.Get(ctx); err != nil {
		s.Error(w, r, err)
		return
	}
	// Each of these is missing on some page, or when its module has failed.
	v.Notes, _ = model.Notes.Get(ctx)
	v.Listing, _ = model.Listing.Get(ctx)
	v.Stock, _ = model.Stock.Get(ctx)
	v.Suggestions, _ = model.Suggestions.Get(ctx)
	if v.Shown, err = model.Shown.Get(ctx); err == nil {
		v.Title = v.Shown.Name
	}
	s.render(ctx, w, http.StatusOK, v)
}

// Error tells the visitor little, and the log all.
func (s Site) Error(w http.ResponseWriter, r *http.Request, err error) {
	slog.ErrorContext(r.Context(), "request failed", "error", err)
	s.render(r.Context(), w, http.StatusInternalServerError, view{
		Title: "Something went wrong", Message: "The waterfall of this page says which command failed.",
	})
}

// Faults shows and changes the modes. It is served outside the line, so that it
// answers while a command is stuck.
func (s Site) Faults(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		s.render(r.Context(), w, http.StatusOK, view{
			Title: "Faults", Message: "While a module is stuck, open the shop in another tab, and see in the viewer what that request waits for.",
		})
		return
	}
	r.Body = http.MaxBytesReader(w, r.Body, 1<<10)
	module, mode, _ := strings.Cut(r.FormValue("set"), ":")
	if err := s.Board.Set(module, mode); err != nil {
		http.Error(w, "set=MODULE:MODE: "+err.Error(), http.StatusBadRequest)
		return
	}
	next := "/"
	for _, m := range faults.Modules {
		if s.Board.Mode(m) == "stuck" {
			next = "/faults"
		}
	}
	http.Redirect(w, r, next, http.StatusSeeOther)
}

func (s Site) render(ctx context.Context, w http.ResponseWriter, status int, v view) {
	v.TraceID, v.Board, v.Modules, v.Modes = lifecycle.Current(ctx).TraceID().String(), s.Board, faults.Modules, faults.Modes
	v.Switches = orders.Switches
	var page bytes.Buffer
	if err := lifecycle.Step(ctx, "render", func(context.Context) error { return layout.Execute(&page, v) }); err != nil {
		slog.ErrorContext(ctx, "could not render a page", "error", err)
		http.Error(w, "Internal Server Error", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w)
}
