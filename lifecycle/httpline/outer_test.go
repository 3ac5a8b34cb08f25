package httpline_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// These tests put middleware outside Wrap, where it can do things that Wrap does not see.

// outside is for eachProtocol, and puts fn around the wrapped handler.
func outside(fn func(http.ResponseWriter, *http.Request, http.Handler)) func(*http.Server) {
	return func(srv *http.Server) {
		next := srv.Handler
		srv.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fn(w, r, next) })
	}
}

// The server has finished such a request, and HTTP/2 panics if its writer is touched.
func TestAHandlerThatMiddlewareHasGivenUpOnMayReturnQuietly(t *testing.T) {
	began, release, panicked := make(chan struct{}), make(chan struct{}), make(chan any, 1)
	h := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { began <- struct{}{}; <-release })
	givesUp := outside(func(_ http.ResponseWriter, r *http.Request, next http.Handler) {
		go func() {
			defer func() { panicked <- recover() }()
			next.ServeHTTP(finishedWriter{}, r)
		}()
		<-r.Context().Done()
		release <- struct{}{}
	})
	eachProtocol(t, h, givesUp, func(t *testing.T, s *site) {
		ctx, leave := context.WithCancel(t.Context())
		go func() { <-began; leave() }()
		_, err := s.try(ctx, "/")
		require.Error(t, err)
		assert.Nil(t, <-panicked)
		assert.Equal(t, "canceled 499", summary(s.Next(t)))
	})
}

// finishedWriter panics on any call.
type finishedWriter struct{ http.ResponseWriter }

func TestTheRunEndsThoughTheWriterPanicsAtTheEnd(t *testing.T) {
	records, observe := testkit.NewRecords()
	h := httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), timed)
	ctx, leave := context.WithCancel(t.Context())
	leave()
	assert.Panics(t, func() { h.ServeHTTP(finishedWriter{}, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)) })
	assert.Len(t, records, 1, "or the close line would wait for ever")
}

type notModified struct{ http.ResponseWriter }

func (w notModified) Write(p []byte) (int, error) {
	w.Header().Del("Content-Length")
	w.WriteHeader(http.StatusNotModified)
	return w.ResponseWriter.Write(p)
}

func TestAnAnswerThatMiddlewareTurnsInto304IsWhole(t *testing.T) {
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "4")
		say("page")(w, r)
	})
	etag := outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) { next.ServeHTTP(notModified{w}, r) })
	eachProtocol(t, h, etag, func(t *testing.T, s *site) {
		resp, err := s.try(t.Context(), "/")
		require.NoError(t, err)
		assert.Equal(t, http.StatusNotModified, resp.Status)
		assert.Equal(t, "ok 200", summary(s.Next(t)))
	})
}

// The usual adapter for a framework such as gin goes on with the framework's own writer.
func TestAnAnswerThatGoesAroundOurWriterIsNotTooShort(t *testing.T) {
	s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			own := struct{ http.ResponseWriter }{w}
			httpline.Wrap(app, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				http.ServeContent(own, r, "a.txt", time.Time{}, strings.NewReader("page"))
			})).ServeHTTP(own, r)
		})
	})
	assert.Equal(t, "page", testkit.Get(t, s.URL).Body)
	assert.Equal(t, "ok 200", summary(s.Next(t)))
}

func TestAStreamWhoseWriteDeadlineMiddlewareHasLiftedIsNoTimeout(t *testing.T) {
	const limit = 200 * ms
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(limit)
		if r.URL.Path == "/large" {
			_, _ = w.Write(make([]byte, 1<<20))
			return
		}
		say("event")(w, r)
		w.(http.Flusher).Flush()
		if r.URL.Path == "/endless" {
			<-r.Context().Done()
		}
	})
	lifted := func(srv *http.Server) {
		srv.WriteTimeout = limit
		outside(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			assert.NoError(t, http.NewResponseController(w).SetWriteDeadline(time.Time{}))
			next.ServeHTTP(w, r)
		})(srv)
	}
	eachProtocol(t, h, lifted, func(t *testing.T, s *site) {
		for _, path := range []string{"/", "/large"} {
			_, err := s.try(t.Context(), path)
			require.NoError(t, err)
			assert.Equal(t, "ok 200", summary(s.Next(t)), path)
		}

		endless, err := s.Client().Get(s.URL + "/endless")
		require.NoError(t, err)
		time.Sleep(limit) // for the flush to return
		_ = endless.Body.Close()
		assert.Equal(t, "ok 200", summary(s.Next(t)))
	})
}

type countedBody struct {
	io.ReadCloser
	limit int
}

func TestABodyOfMiddlewaresOwnTypeReachesTheHandler(t *testing.T) {
	for _, body := range []io.ReadCloser{&countedBody{ReadCloser: io.NopCloser(strings.NewReader("hi")), limit: 5}, seekableBody{strings.NewReader("hi")}} {
		r := httptest.NewRequest(http.MethodPost, "/", body)
		r.ContentLength = 2
		httpline.Wrap(testkit.App(t), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			assert.IsType(t, body, r.Body)
		})).ServeHTTP(httptest.NewRecorder(), r)
	}
}

type seekableBody struct{ *strings.Reader }

func (seekableBody) Close() error { return nil }
