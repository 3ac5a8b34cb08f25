//go:build !js

package spareport_test

import (
	"math"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/spareport"
)

// FuzzReport checks that a body is either refused, or becomes a record of
// declared names and sane times that real observers can take.
func FuzzReport(f *testing.F) {
	for _, line := range []lifecycle.Line{lifecycle.LineInit, lifecycle.LineCustomer, lifecycle.LineSPA, lifecycle.LineAfterSPA} {
		for _, page := range []string{"/", "/p/1", "/bad"} {
			f.Add(browse(f, line, page))
		}
	}
	declared := []string{
		"browser:init", "browser:customer", "browser:spa", "browser:after_spa", "browser:close",
		"resolve_user_deps", "resolve_page_deps", "spa_transition", "after_spa_transition", "clear",
		"session", "region", "product", "bad", "many", "log", "fetch", "decode",
	}
	s, log := newServer(f, spareport.RateLimit(math.MaxFloat64, 1)), testkit.CaptureLog(f)
	f.Fuzz(func(t *testing.T, body []byte) {
		s.records = nil
		s.spans.Reset()
		code := s.post(body).Code
		require.Empty(t, log.String(), "an observer panicked")
		if code != http.StatusNoContent {
			require.Contains(t, []int{http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity}, code)
			require.Empty(t, s.records)
			return
		}
		require.Len(t, s.records, 1)
		require.Contains(t, []string{"", "/p/{id}", "/bad", "/many"}, s.records[0].Route)
		require.Len(t, s.spans.Ended(), len(s.spans.Started()))
		for _, span := range s.spans.Ended() {
			require.Contains(t, declared, span.Name())
			require.WithinRange(t, span.StartTime(), time.Now().Add(-6*time.Minute), span.EndTime())
			require.False(t, span.EndTime().After(time.Now()))
		}
	})
}
