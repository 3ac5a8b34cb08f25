package spareport_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/spareport"
)

func ExampleHandler() {
	app, err := lifecycle.New(
		lifecycle.Action("GET /products/{id}", "product", func(context.Context) error { return nil }),
		lifecycle.Observe(lifecycle.ObserverFunc(func(rec *lifecycle.Record) {
			fmt.Println(rec.Line, rec.Route, rec.Duration, rec.Outcome)
		})),
	)
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/_stageline/report", spareport.Handler(app, spareport.Steps("look_up")))

	// What package spa posts after a navigation.
	req := httptest.NewRequest(http.MethodPost, "/_stageline/report", strings.NewReader(`{
		"v": 1, "line": "spa", "route": "/products/{id}", "begin_us": 0, "end_us": 1500, "outcome": "ok",
		"stages": [{
			"name": "spa_transition", "begin_us": 0, "end_us": 1500, "outcome": "ok", "budget_us": 500000,
			"commands": [{"name": "product", "page": "GET /products/{id}", "begin_us": 0, "end_us": 1500, "outcome": "ok"}]
		}]
	}`))
	req.Header.Set("Sec-Fetch-Site", "same-origin")
	mux.ServeHTTP(httptest.NewRecorder(), req)
	// Output: browser:spa /products/{id} 1.5ms ok
}
