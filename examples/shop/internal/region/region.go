// Package region finds out where a visitor is, and prices in that currency.
package region

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/examples/shop/internal/model"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// Module sets model.Where, and provides model.Price.
func Module(board *faults.Board) lifecycle.Option {
	locate := func(ctx context.Context) error {
		if err := board.Work(ctx, "region", 6*time.Millisecond); err != nil {
			return err
		}
		where := model.Region{Name: "Europe", Symbol: "€", Rate: 1}
		if strings.HasPrefix(httpline.Request(ctx).Header.Get("Accept-Language"), "en-US") {
			where = model.Region{Name: "the United States", Symbol: "$", Rate: 1.1}
		}
		if err := httpline.AddHeader(ctx, "Vary", "Accept-Language"); err != nil {
			return err
		}
		return model.Where.Set(ctx, where)
	}
	return lifecycle.Module("region",
		lifecycle.On(lifecycle.StageResolveUserDeps, "locate", locate),
		lifecycle.Provide(model.Price, func(ctx context.Context) (func(int) string, error) {
			where, err := model.Where.Get(ctx)
			return func(cents int) string { return fmt.Sprintf("%s%.2f", where.Symbol, float64(cents)*where.Rate/100) }, err
		}),
		lifecycle.Contribute(model.Notes, func(ctx context.Context) (string, error) {
			where, err := model.Where.Get(ctx)
			return "Shipping to " + where.Name, err
		}),
	)
}
