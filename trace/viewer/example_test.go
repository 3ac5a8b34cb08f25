package viewer_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/trace/viewer"
)

func Example() {
	loadCart := func(context.Context) error { return errors.New("the database is down") }
	pages := http.NotFoundHandler()

	view := viewer.New(viewer.Allow(viewer.Loopback))
	app, err := lifecycle.New(
		lifecycle.Observe(view),
		lifecycle.On(lifecycle.StageResolvePageDeps, "cart", loadCart),
	)
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/debug/lifecycle/", view) // outside Wrap, so it answers while a command hangs
	mux.Handle("/", httpline.Wrap(app, pages))

	// One request fails, and the viewer is asked why.
	mux.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/cart", nil))
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://localhost/debug/lifecycle/?format=json", nil)
	r.RemoteAddr = "127.0.0.1:50000"
	mux.ServeHTTP(w, r)

	var overview struct {
		Findings []struct{ Reason, Stage, Command string }
	}
	if err := json.NewDecoder(w.Body).Decode(&overview); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%+v\n", overview.Findings)
	// Output: [{Reason:failure Stage:resolve_page_deps Command:cart}]
}
