package spa_test

import (
	"context"
	"fmt"
	"log"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa"
)

// The main function of a program built with GOOS=js GOARCH=wasm.
func Example() {
	title := lifecycle.NewToken[string]("title")
	app, err := lifecycle.New(
		lifecycle.Action("GET /products/{id}", "product", func(ctx context.Context) error {
			return title.Set(ctx, "Product "+lifecycle.Param(ctx, "id"))
		}),
		lifecycle.Action("GET /sale", "moved", func(ctx context.Context) error {
			return spa.Navigate(ctx, "/products/1")
		}),
	)
	if err != nil {
		log.Fatal(err)
	}
	show := func(ctx context.Context) error {
		text, err := title.Get(ctx)
		fmt.Println(spa.URL(ctx).Path, text) // a real one writes to the DOM
		return err
	}
	if err := spa.Run(context.Background(), app, show, spa.ReportTo("/_stageline/report")); err != nil {
		log.Fatal(err)
	}
}
