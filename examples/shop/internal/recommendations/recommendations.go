// Package recommendations suggests products. A page does without them when it fails.
package recommendations

import (
	"context"
	"hash/crc32"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/examples/shop/internal/model"
	"github.com/stageline/stageline/lifecycle"
)

// Module sets model.Suggestions.
func Module(board *faults.Board) lifecycle.Option {
	suggest := func(ctx context.Context) error {
		err := lifecycle.Step(ctx, "history", func(ctx context.Context) error {
			return board.Work(ctx, "recommendations", 12*time.Millisecond)
		})
		if err != nil {
			return err
		}
		return lifecycle.Step(ctx, "rank", rank)
	}
	return lifecycle.Module("recommendations",
		lifecycle.On(lifecycle.StageResolvePageDeps, "suggest", suggest, lifecycle.Optional()),
	)
}

func rank(ctx context.Context) error {
	visitor, err := model.Visitor.Get(ctx)
	if err != nil {
		return err
	}
	products, err := model.Products.Get(ctx)
	if err != nil {
		return err
	}
	if err := faults.Pause(ctx, 3*time.Millisecond); err != nil {
		return err
	}
	first := int(crc32.ChecksumIEEE([]byte(visitor))>>16) % (len(products) - 1)
	return model.Suggestions.Set(ctx, products[first:first+2])
}
