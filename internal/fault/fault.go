// Package fault names the way in which a request failed. Spans and series share the
// name, so that an alert's link can search for it.
package fault

import (
	"net/http"
	"strconv"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

// Type is the error.type of a run whose caller got a failure.
func Type(rec *lifecycle.Record) string {
	switch {
	case rec.HTTP != nil && rec.HTTP.Status >= http.StatusInternalServerError:
		return strconv.Itoa(rec.HTTP.Status)
	case rec.RPC != nil && rec.RPC.Code != "":
		return rec.RPC.Code
	case rec.Outcome.Failed():
		return rec.Outcome.String()
	}
	return names.Overflow
}
