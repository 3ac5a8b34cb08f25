package httpline_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestRespond(t *testing.T) {
	testkit.CaptureLog(t)
	after := func(d time.Duration, fn func(context.Context) error) func(context.Context) error {
		return func(ctx context.Context) error {
			if err := testkit.Take(d)(ctx); err != nil {
				return err
			}
			return fn(ctx)
		}
	}
	wrapped := func(ctx context.Context) error { return fmt.Errorf("cached: %w", answer(304)(ctx)) }
	for name, c := range map[string]struct {
		first, second func(context.Context) error
		want          int
	}{
		"the first registered wins":    {after(time.Second, answer(401)), answer(304), 401},
		"a sibling's failure beats it": {answer(304), after(time.Second, testkit.Fail(errBoom)), 500},
		"wrapped":                      {testkit.Take(time.Second), wrapped, 304},
		"a nil handler":                {testkit.Nothing, testkit.Fail(httpline.Respond(nil)), 500},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				records, observe := testkit.NewRecords()
				app := testkit.App(t, observe, lifecycle.On(user, "first", c.first), lifecycle.On(user, "second", c.second),
					lifecycle.On(page, "later", testkit.Nothing), lifecycle.On(clearing, "audit", testkit.Nothing))
				assert.Equal(t, c.want, record(httpline.Wrap(app, say("page")), "/").Code)
				rec := records.Next(t)
				assert.Equal(t, c.want == 500, rec.Failed())
				assert.ElementsMatch(t, []string{"first", "second", "audit"}, slices.Collect(maps.Keys(testkit.Outcomes(rec))))
			})
		})
	}
}

func TestNothingWritesAfterTheHandler(t *testing.T) {
	logged := testkit.CaptureLog(t)
	for _, late := range []func(context.Context) error{answer(401), testkit.Fail(errBoom)} {
		s := newSite(t, say("page"), lifecycle.InsertAfter(generate, "after"), lifecycle.On("after", "late", late))
		resp := testkit.Get(t, s.URL)
		assert.Equal(t, "200 page", fmt.Sprint(resp.Status, " ", resp.Body))
		assert.Empty(t, s.errorLog.String())
	}
	assert.Len(t, logged.Lines(), 1)
}

func TestWrappingTwice(t *testing.T) {
	var checks atomic.Int32
	token := lifecycle.NewToken[string]("outer")
	app := testkit.App(t, lifecycle.On(user, "check", func(ctx context.Context) error { checks.Add(1); return token.Set(ctx, "seen") }))
	count := func(h http.Handler) int32 {
		checks.Store(0)
		record(h, "/")
		return checks.Load()
	}
	assert.EqualValues(t, 1, count(httpline.Wrap(app, httpline.Wrap(app, say("page")))))

	records, observe := testkit.NewRecords()
	other := testkit.App(t, observe)
	assert.EqualValues(t, 1, count(httpline.Wrap(app, httpline.Wrap(other, httpline.Wrap(app, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		v, _ := token.Get(r.Context())
		assert.Equal(t, "seen", v)
	}))))))
	assert.Len(t, records, 1)

	var batch http.Handler
	batch = httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			sub := r.Clone(r.Context())
			sub.URL.Path = "/admin"
			batch.ServeHTTP(w, sub)
		}
	}))
	assert.EqualValues(t, 2, count(batch), "a request that a handler makes up is checked too")

	admin := httpline.Wrap(app, say("admin"))
	assert.EqualValues(t, 2, count(httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sub := r.Clone(r.Context())
		sub.URL.Path = "/admin"
		admin.ServeHTTP(w, sub)
	}))), "also where it goes to another wrapper")
	assert.EqualValues(t, 1, count(httpline.Wrap(app, admin, httpline.ChooseLine(func(*http.Request) lifecycle.Line { return lifecycle.LineAfterSPA }))),
		"another line is no reason to skip this one")
}

func deny(status int) func(context.Context) error {
	return testkit.Fail(httpline.Deny(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })))
}

func TestDenyBeatsEveryRespondOfItsStage(t *testing.T) {
	logged := testkit.CaptureLog(t)
	cache := lifecycle.On(user, "cache", answer(200))
	for name, login := range map[string]lifecycle.Option{
		"required": lifecycle.On(user, "login", deny(401)),
		"optional": lifecycle.On(user, "login", deny(401), lifecycle.Optional()),
		"joined":   lifecycle.On(user, "login", func(ctx context.Context) error { return errors.Join(answer(200)(ctx), deny(401)(ctx)) }),
		"late and optional": lifecycle.On(user, "login", func(ctx context.Context) error { <-ctx.Done(); return deny(401)(ctx) },
			lifecycle.Optional(), lifecycle.Timeout(ms)),
	} {
		s := newSite(t, say("secret"), cache, login)
		assert.Equal(t, 401, testkit.Get(t, s.URL).Status, name)
		assert.Equal(t, lifecycle.OutcomeOK, s.Next(t).Outcome, name)
	}
	assert.Empty(t, logged.Lines())

	assert.Equal(t, 500, testkit.Get(t, newSite(t, say("secret"), cache, lifecycle.On(user, "login", testkit.Fail(httpline.Deny(nil)))).URL).Status)
}

func TestTwoRespondsWarnOnce(t *testing.T) {
	logged := testkit.CaptureLog(t)
	s := newSite(t, say("secret"), lifecycle.On(user, "cache", answer(200)), lifecycle.On(user, "login", answer(401)))
	for range 3 {
		assert.Equal(t, 200, testkit.Get(t, s.URL).Status)
	}
	require.Len(t, logged.Lines(), 1)
	line := logged.Lines()[0]
	assert.Equal(t, "cache login", line["sent"]+" "+line["dropped"])
	assert.Contains(t, line["msg"], "httpline.Deny")
}

func TestADenyThatComesTooLateIsAFailure(t *testing.T) {
	logged := testkit.CaptureLog(t)
	s := newSite(t, say("page"), lifecycle.InsertAfter(generate, "after"), lifecycle.On("after", "login", deny(401)))
	assert.Equal(t, "page", testkit.Get(t, s.URL).Body)
	assert.True(t, s.Next(t).Failed())
	assert.Contains(t, logged.String(), "move the check to an earlier stage")
}

func TestASubRequestPassesTheAccessCheck(t *testing.T) {
	app := testkit.App(t, lifecycle.On(user, "check", func(ctx context.Context) error {
		if r := httpline.Request(ctx); r.URL.Path == "/admin" || r.Method != http.MethodGet || r.URL.RawQuery != "" || r.Host == "internal" {
			return deny(403)(ctx)
		}
		return nil
	}))
	inner := httpline.Wrap(app, say("secret"))
	for name, change := range map[string]func(*http.Request){
		"path":   func(r *http.Request) { r.URL.Path = "/admin" },
		"query":  func(r *http.Request) { r.URL.RawQuery = "as=root" },
		"method": func(r *http.Request) { r.Method = http.MethodDelete },
		"host":   func(r *http.Request) { r.Host = "internal" },
	} {
		url := testkit.Serve(t, httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			sub := r.WithContext(r.Context()) // which shares the URL
			change(sub)
			inner.ServeHTTP(w, sub)
		})))
		assert.Equal(t, 403, testkit.Get(t, url+"/batch").Status, name)
	}
}

func TestASubRequestToAnotherRunnerSeesNoValueOfTheRequestAroundIt(t *testing.T) {
	name := lifecycle.NewToken[string]("user")
	admin := httpline.Wrap(testkit.App(t, lifecycle.On(user, "check", func(ctx context.Context) error {
		if _, err := name.Get(ctx); err != nil {
			return deny(401)(ctx)
		}
		return nil
	})), say("secret"))
	site := testkit.App(t, lifecycle.On(user, "login", func(ctx context.Context) error { return name.Set(ctx, "ada") }))
	assert.Equal(t, 200, record(httpline.Wrap(site, admin), "/").Code, "one request through two Runners")
	assert.Equal(t, 401, record(httpline.Wrap(site, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		admin.ServeHTTP(w, httptest.NewRequestWithContext(r.Context(), http.MethodGet, "/admin", nil))
	})), "/").Code)
}

func TestTheBodyThatCommandsMayReadCanBeRaised(t *testing.T) {
	testkit.CaptureLog(t)
	const size = 11 << 20
	for limit, want := range map[int64]string{0: "413", size - 1: "413", size: fmt.Sprint("200 ", size)} {
		s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler {
			if limit == 0 {
				return httpline.Wrap(app, http.HandlerFunc(echo))
			}
			return httpline.Wrap(app, http.HandlerFunc(echo), httpline.MaxCommandBody(limit))
		}, lifecycle.On(user, "signature", func(ctx context.Context) error {
			_, err := io.Copy(io.Discard, httpline.Request(ctx).Body)
			return err
		}))
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL, bytes.NewReader(make([]byte, size)))
		require.NoError(t, err)
		resp, err := testkit.Try(s.Client(), req)
		rec := s.Next(t)
		if want == "413" {
			// The server may close the connection while the client is still sending.
			var tooLarge *http.MaxBytesError
			require.ErrorAs(t, rec.Err, &tooLarge)
			assert.Equal(t, max(limit, 10<<20), tooLarge.Limit)
			assert.Equal(t, 413, rec.HTTP.Status)
			assert.False(t, rec.ServerFault)
			continue
		}
		require.NoError(t, err)
		assert.True(t, strings.HasPrefix(fmt.Sprint(resp.Status, " ", resp.Body), want))
	}
	assert.Panics(t, func() { httpline.MaxCommandBody(-1) })
}
