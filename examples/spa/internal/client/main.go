//go:build js && wasm

// Client is the example's program in the browser.
package main

import (
	"context"
	"log"
	"syscall/js"

	"github.com/stageline/stageline/examples/spa/internal/site"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa"
)

var document = js.Global().Get("document")

func main() {
	app, err := lifecycle.New(site.Modules(cookies, show)...)
	if err != nil {
		log.Fatal(err)
	}
	mode := spa.Mode(document.Get("body").Get("dataset").Get("mode").String())
	if err := spa.Run(context.Background(), app, show, spa.Actions(mode), spa.ReportTo(site.ReportPath)); err != nil {
		log.Fatal(err)
	}
}

func cookies(context.Context) (string, error) { return document.Get("cookie").String(), nil }

func show(ctx context.Context) error {
	page, err := site.Render(ctx)
	if err != nil {
		return err
	}
	element := document.Call("querySelector", "main")
	element.Set("innerHTML", page)
	element.Get("dataset").Set("drawnBy", "browser")
	if lifecycle.Current(ctx).Line() == lifecycle.LineCustomer {
		wireButton(ctx)
	}
	return nil
}

// wireButton sets the cookie, and navigates from code.
func wireButton(ctx context.Context) {
	document.Call("getElementById", "sign-in").Set("onclick", js.FuncOf(func(js.Value, []js.Value) any {
		document.Set("cookie", "visitor=Ada; path=/; samesite=lax")
		if err := spa.Navigate(ctx, "/"); err != nil {
			log.Print(err)
		}
		return nil
	}))
}
