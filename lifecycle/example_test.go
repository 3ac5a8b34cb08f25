package lifecycle_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stageline/stageline/lifecycle"
)

func Example() {
	product := lifecycle.NewToken[string]("product")

	catalog := lifecycle.Module("catalog",
		lifecycle.Action("GET /products/{id}", "find", func(ctx context.Context) error {
			return product.Set(ctx, "product "+lifecycle.Param(ctx, "id"))
		}),
	)
	pages := lifecycle.Module("pages",
		lifecycle.On(lifecycle.StageGeneratePage, "render", func(ctx context.Context) error {
			name, err := product.Get(ctx)
			fmt.Println("showing", name)
			return err
		}),
	)

	app, err := lifecycle.New(catalog, pages)
	if err != nil {
		log.Fatal(err)
	}
	if err := app.Run(context.Background(), lifecycle.LineCustomer, lifecycle.Page("/products/42")); err != nil {
		log.Fatal(err)
	}
	// Output: showing product 42
}

func ExampleProvide() {
	tx := lifecycle.NewToken[string]("transaction")

	app, err := lifecycle.New(
		lifecycle.Provide(tx, func(ctx context.Context) (string, error) {
			fmt.Println("begin")
			return "tx", lifecycle.Cleanup(ctx, func(context.Context) error {
				fmt.Println("commit")
				return nil
			})
		}),
		lifecycle.On(lifecycle.StageResolvePageDeps, "cart", func(ctx context.Context) error {
			_, err := tx.Get(ctx)
			return err
		}),
	)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(app.Run(context.Background(), lifecycle.LineCustomer))
	// Output:
	// begin
	// commit
	// <nil>
}

func ExampleObserverFunc() {
	blame := lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
		for _, stage := range rec.Stages {
			if stage.Outcome != lifecycle.OutcomeSkipped {
				fmt.Println(stage.Stage, "waited for", stage.Commands[stage.Blocker].Plan)
			}
		}
	})

	app, err := lifecycle.New(lifecycle.Observe(blame),
		lifecycle.On(lifecycle.StageResolveUserDeps, "session", func(context.Context) error { return nil }))
	if err != nil {
		log.Fatal(err)
	}
	_ = app.Run(context.Background(), lifecycle.LineCustomer)
	// Output: resolve_user_deps waited for session
}
