package spa

import (
	"context"
	"time"

	"github.com/stageline/stageline/lifecycle"
)

// window is all that navigation needs of a browser, so that the rest of the
// package is free of syscall/js. Addresses are absolute.
type window interface {
	location() string
	// resolve makes ref absolute as a link would, or returns "".
	resolve(ref string) string
	// listen sends the browser's events to t until stop is called.
	listen(t *tab) (stop func())

	// setAddress changes the address bar, in a new history entry or the present one.
	setAddress(href string, replace bool)
	// scrollTo goes to the element that fragment names, or else to the top.
	scrollTo(fragment string)
	// awaitPaint gives the browser its turn to put changes on the screen.
	awaitPaint(ctx context.Context)
	// assign and reload leave the navigation to the browser.
	assign(href string)
	reload()

	addMeasure(m measure)
	clearMeasures(name string)
	post(href string, body []byte)
}

// measure is one User Timing entry.
type measure struct {
	name    string
	start   time.Time
	took    time.Duration
	outcome lifecycle.Outcome
}
