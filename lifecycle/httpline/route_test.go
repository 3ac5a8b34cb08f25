package httpline_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestRoutes(t *testing.T) {
	testkit.CaptureLog(t)
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe, lifecycle.Action("/u/fail", "fail", testkit.Fail(errBoom)))
	mux := http.NewServeMux()
	mux.Handle("GET /u/{id}", say("user"))
	mux.Handle("/tree/{a}/", say("tree"))
	mux.HandleFunc("/named/", func(_ http.ResponseWriter, r *http.Request) { httpline.SetRoute(r.Context(), r.URL.Path) })
	copying := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(w, r.WithContext(r.Context())) })
	}
	route := func(h http.Handler, path string) string {
		record(h, path)
		return records.Next(t).Route
	}
	h := httpline.Wrap(app, mux)
	assert.Equal(t, "/u/{id}", route(h, "/u/1"))
	assert.Equal(t, "/u/{id}", route(h, "/u/fail"), "though the router never ran")
	assert.Equal(t, "/u/{id}", route(httpline.Wrap(app, httpline.Routes(mux)), "/u/fail"))
	assert.Empty(t, route(h, "/unknown"))
	assert.Empty(t, route(httpline.Wrap(app, copying(mux)), "/u/1"))
	assert.Equal(t, "/u/{id}", route(httpline.Wrap(app, copying(httpline.Wrap(app, mux))), "/u/1"))

	h.ServeHTTP(httptest.NewRecorder(), &http.Request{Method: http.MethodConnect, URL: &url.URL{Path: "/tree/mine"}})
	assert.Empty(t, records.Next(t).Route, "ServeMux gives the raw path here")

	r := httptest.NewRequest(http.MethodGet, "/u/7", nil)
	h.ServeHTTP(httptest.NewRecorder(), r)
	records.Next(t)
	assert.Equal(t, "GET /u/{id} 7", r.Pattern+" "+r.PathValue("id"), "outer middleware sees what it saw before")

	routes := map[string]bool{}
	for i := range 2100 {
		routes[route(h, fmt.Sprint("/named/", i))] = true
	}
	assert.Len(t, routes, 2000, "the limit, less the one from before, and _OTHER")
	assert.True(t, routes["_OTHER"])
}

func muxOf(pattern string, h http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle(pattern, h)
	return mux
}

// copies is middleware that hides the pattern of what it wraps.
func copies(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(w, r.WithContext(r.Context())) })
}

func TestInnerMuxesJoinTheirMounts(t *testing.T) {
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe)
	users := muxOf("GET /users/{id}", say("user"))
	stuck := make(chan struct{})
	defer close(stuck)

	for name, mark := range map[string]func(http.Handler) http.Handler{"Routes": httpline.Routes, "Wrap": httpline.Middleware(app)} {
		tenant := func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				http.StripPrefix("/t/"+r.PathValue("tenant"), next).ServeHTTP(w, r)
			})
		}
		marked := mark(users)
		root := http.NewServeMux()
		root.Handle("/v1/", http.StripPrefix("/v1", marked))
		root.Handle("/v2/", http.StripPrefix("/v2", copies(marked)))
		root.Handle("/t/{tenant}/", tenant(mark(muxOf("/api/", http.StripPrefix("/api", marked)))))
		root.Handle("/whole/", copies(mark(muxOf("/whole/{id}", say("")))))
		root.Handle("/same/", http.StripPrefix("/same", mark(muxOf("/same/", say("")))))
		root.Handle("/deep/", http.StripPrefix("/deep/v3", marked))
		root.Handle("/unmarked/", http.StripPrefix("/unmarked", muxOf("/mid/", http.StripPrefix("/mid", marked))))
		root.Handle("/plain/", http.StripPrefix("/plain", mark(say(""))))
		root.Handle("/slow/", http.TimeoutHandler(http.StripPrefix("/slow",
			mark(muxOf("/report/{id}", http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-stuck })))), 200*time.Millisecond, ""))
		root.Handle("/", copies(marked))
		url := testkit.Serve(t, httpline.Wrap(app, root))

		for path, want := range map[string]string{
			"/v1/users/1": "/v1/users/{id}", "/v2/users/a%2Fb": "/v2/users/{id}", "/users/1": "/users/{id}",
			"/t/acme/api/users/1": "/t/{tenant}/api/users/{id}", "/t/acme/api/none": "/t/{tenant}/api/", "/v1/none": "/v1/",
			"/whole/1": "/whole/{id}", "/same/same/1": "/same/same/", "/deep/v3/users/1": "/deep/v3/users/{id}",
			"/unmarked/mid/users/1": "/unmarked/mid/users/{id}", "/plain/1": "/plain/", "/slow/report/1": "/slow/report/{id}",
		} {
			testkit.Get(t, url+path)
			assert.Equal(t, want, records.Next(t).Route, "%s %s", name, path)
		}
		assert.Empty(t, records, "each request is one run")
	}

	for _, inner := range []http.Handler{users, copies(httpline.Routes(users))} {
		record(muxOf("/v1/", http.StripPrefix("/v1", httpline.Wrap(app, inner))), "/v1/users/1")
		assert.Equal(t, "/v1/users/{id}", records.Next(t).Route, "the mount is outside Wrap")
	}
	assert.Equal(t, "user", record(httpline.Routes(users), "/users/1").Body.String(), "outside Wrap")
	assert.Panics(t, func() { httpline.Routes(nil) })
}

func TestPrefixesThatNoPatternExplainsAreBounded(t *testing.T) {
	records, observe := testkit.NewRecords()
	users := httpline.Routes(muxOf("/users/{id}", say("user")))
	h := httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.StripPrefix(r.URL.Path[:3], users).ServeHTTP(w, r)
	}))
	var routes []string
	for _, language := range []string{"de", "en", "de", "fr", "es", "it", "nl"} {
		record(h, "/"+language+"/users/1")
		routes = append(routes, records.Next(t).Route[:4])
	}
	assert.Equal(t, []string{"/de/", "/en/", "/de/", "/fr/", "/es/", "/{pr", "/{pr"}, routes)
}

func TestARequestThatAHandlerMakesDoesNotRenameItsRoute(t *testing.T) {
	records, observe := testkit.NewRecords()
	users := httpline.Routes(muxOf("/users/{id}", say("user")))
	batch := muxOf("/batch", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sub := r.Clone(r.Context())
		sub.URL.Path = "/users/1"
		users.ServeHTTP(w, sub)
	}))
	for _, h := range []http.Handler{batch, copies(httpline.Routes(batch))} {
		record(httpline.Wrap(testkit.App(t, observe), h), "/batch")
		assert.Equal(t, "/batch", records.Next(t).Route)
	}
}

func TestASubRequestThroughTheSameWrapperHasARecordOfItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		records, observe := testkit.NewRecords()
		var h http.Handler
		h = httpline.Wrap(testkit.App(t, observe), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if httpline.SetRoute(r.Context(), r.URL.Path); r.URL.Path != "/batch" {
				httpline.SetStreaming(r.Context(), true)
				return
			}
			say("[")(w, r)
			sub := r.Clone(r.Context())
			sub.URL.Path = "/events"
			h.ServeHTTP(httptest.NewRecorder(), sub)
			time.Sleep(time.Second)
		}))
		record(h, "/batch")
		assert.Equal(t, "/events", records.Next(t).Route)
		rec := records.Next(t)
		assert.Equal(t, "/batch", rec.Route)
		assert.Equal(t, time.Second, rec.Duration)
	})
}

func TestHiddenRoutesAreReportedOnce(t *testing.T) {
	users := muxOf("/users/{id}", say("user"))
	for name, c := range map[string]struct {
		h    http.Handler
		path string
		want int
	}{
		"hidden":   {muxOf("/", copies(users)), "/users/%d", 1},
		"marked":   {muxOf("/", copies(httpline.Routes(users))), "/users/%d", 0},
		"one page": {muxOf("/", say("home")), "/?page=%d", 0},
	} {
		logged := testkit.CaptureLog(t)
		h := httpline.Wrap(testkit.App(t), c.h)
		for i := range 100 {
			record(h, fmt.Sprintf(c.path, i))
		}
		require.Len(t, logged.Lines(), c.want, name)
		if c.want > 0 {
			assert.Contains(t, logged.Lines()[0]["msg"], "httpline.Routes")
		}
	}
}

func TestMiddlewareOutsideSeesPathValuesOnARealServer(t *testing.T) {
	wrapped := httpline.Wrap(testkit.App(t), muxOf("/users/{id}", say("user ")))
	url := testkit.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		wrapped.ServeHTTP(w, r)
		say(r.PathValue("id"))(w, r)
	}))
	assert.Equal(t, "user 7", testkit.Get(t, url+"/users/7").Body)
}
