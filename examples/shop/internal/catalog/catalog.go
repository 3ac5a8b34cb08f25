// Package catalog loads the products that a page shows.
package catalog

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/examples/shop/internal/model"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// Module provides model.Products, and sets model.Listing or model.Shown.
func Module(board *faults.Board) lifecycle.Option {
	query := func(ctx context.Context) ([]model.Product, error) {
		err := lifecycle.Step(ctx, "query", func(ctx context.Context) error {
			return board.Work(ctx, "catalog", 9*time.Millisecond)
		})
		if err != nil {
			return nil, err
		}
		return model.Products.Get(ctx)
	}
	list := func(ctx context.Context) error {
		products, err := query(ctx)
		if err != nil {
			return err
		}
		return model.Listing.Set(ctx, products)
	}
	find := func(ctx context.Context) error {
		products, err := query(ctx)
		if err != nil {
			return err
		}
		id := lifecycle.Param(ctx, "id")
		i := slices.IndexFunc(products, func(p model.Product) bool { return p.ID == id })
		if i < 0 {
			return httpline.Respond(http.NotFoundHandler())
		}
		return model.Shown.Set(ctx, products[i])
	}
	return lifecycle.Module("catalog",
		lifecycle.Singleton(model.Products, load),
		// Asking at start makes a broken catalog fail the start, not the first visitor.
		lifecycle.On(lifecycle.StageInit, "warm", func(ctx context.Context) error {
			_, err := model.Products.Get(ctx)
			return err
		}),
		lifecycle.Action("GET /{$}", "list", list),
		lifecycle.Action("GET /products/{id}", "find", find),
	)
}

func load(ctx context.Context) ([]model.Product, error) {
	return []model.Product{
		{ID: "1", Name: "Stopwatch", Blurb: "Says that it was slow, and never why.", Cents: 2400},
		{ID: "2", Name: "Hourglass", Blurb: "A timeout that you can turn over.", Cents: 1650},
		{ID: "3", Name: "Metronome", Blurb: "The same latency at every percentile.", Cents: 4900},
		{ID: "4", Name: "Sundial", Blurb: "Half a day of planned downtime.", Cents: 8900},
		{ID: "5", Name: "Egg timer", Blurb: "One budget, one alert.", Cents: 750},
		{ID: "6", Name: "Cuckoo clock", Blurb: "Pages you on the hour.", Cents: 15900},
	}, faults.Pause(ctx, 20*time.Millisecond)
}
