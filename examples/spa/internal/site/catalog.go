package site

import (
	"context"
	"errors"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// StepLookUp is the example's one step, which the server must declare.
const StepLookUp = "look_up"

// ErrNoProduct means that the page names a product that does not exist.
var ErrNoProduct = errors.New("there is no such product")

var (
	content  = lifecycle.NewToken[string]("content")
	products = map[string]string{"1": "Teapot", "2": "Kettle"}
)

var catalogModule = lifecycle.Module("catalog",
	// A navigation starts with the values of the page load, its content too.
	lifecycle.On(lifecycle.StageResolveUserDeps, "reset", func(ctx context.Context) error {
		return content.Set(ctx, "Loading")
	}),
	lifecycle.Action("GET /{$}", "home", func(ctx context.Context) error {
		return content.Set(ctx, "Home")
	}),
	lifecycle.Action("GET /products/{id}", "product", loadProduct),
	lifecycle.Action("GET /slow", "sales", func(ctx context.Context) error {
		if err := pause(ctx, 5*time.Second); err != nil {
			return err
		}
		return content.Set(ctx, "Sales")
	}),
)

func loadProduct(ctx context.Context) error {
	return lifecycle.Step(ctx, StepLookUp, func(ctx context.Context) error {
		if err := pause(ctx, 150*time.Millisecond); err != nil {
			return err
		}
		name, ok := products[lifecycle.Param(ctx, "id")]
		if !ok {
			return ErrNoProduct
		}
		return content.Set(ctx, name)
	})
}

// pause stands in for a call to a backend.
func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
