package httpline_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestServerTimingEntries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		app := testkit.App(t,
			lifecycle.Module("auth", lifecycle.On(user, "session", testkit.Take(1500*time.Microsecond))),
			lifecycle.On(user, "region", testkit.Take(20*ms)), lifecycle.On(clearing, "audit", testkit.Nothing))
		w := record(httpline.Wrap(app, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Server-Timing", "db;dur=5")
			_ = lifecycle.Step(r.Context(), "render", func(context.Context) error {
				time.Sleep(3 * ms)
				w.WriteHeader(http.StatusOK)
				time.Sleep(time.Second)
				return nil
			})
		}), timed), "/")
		assert.Equal(t, []string{"db;dur=5", strings.Join([]string{
			"resolve_user_deps;dur=20.000", `resolve_user_deps.session;dur=1.500;desc="auth"`, "resolve_user_deps.region;dur=20.000",
			"generate_page;dur=3.000", "generate_page.handler;dur=3.000", "generate_page.handler.render;dur=3.000", "total;dur=23.000",
		}, ", ")}, w.Header()["Server-Timing"])
	})
}

func TestServerTimingIsOffUnlessAllowed(t *testing.T) {
	testkit.CaptureLog(t)
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe, lifecycle.Action("/500", "fail", testkit.Fail(errBoom)), lifecycle.Action("/404", "miss", answer(404)))
	for _, opt := range []httpline.Option{nil, httpline.ServerTiming(func(*http.Request) bool { return false })} {
		for _, status := range []int{200, 404, 500} {
			w := record(httpline.Wrap(app, say("page"), opt), fmt.Sprint("/", status))
			assert.Empty(t, w.Header()["Server-Timing"])
			assert.Equal(t, status, records.Next(t).HTTP.Status)
		}
	}
}

func TestAProxiedBackendsEntriesAreKept(t *testing.T) {
	backend, _ := url.Parse(testkit.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Server-Timing", "db;dur=5") })))
	resp := testkit.Get(t, newSite(t, httputil.NewSingleHostReverseProxy(backend)).URL)
	assert.Equal(t, []string{"db", "generate_page", "generate_page.handler", "total"}, testkit.ServerTiming(t, resp.Header).Names())
}

func TestServerTimingKeepsTheSlowestOfManyCommands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := []lifecycle.Option{lifecycle.On(user, "instant", testkit.Nothing)}
		for i := range 500 {
			opts = append(opts, lifecycle.On(page, fmt.Sprint("c", i), testkit.Take(time.Duration(i*7%500+1)*ms)))
		}
		h := record(httpline.Wrap(testkit.App(t, opts...), say("page"), timed), "/").Header()
		assert.Less(t, len("Server-Timing: "+h.Get("Server-Timing")), 2048)
		timings := testkit.ServerTiming(t, h)
		assert.Subset(t, timings.Names(), []string{"resolve_user_deps", "resolve_page_deps", "generate_page", "total"})
		var kept []time.Duration
		for _, e := range timings {
			if strings.HasPrefix(e.Name, "resolve_page_deps.") {
				kept = append(kept, e.Dur)
			}
		}
		require.Greater(t, len(kept), 40)
		assert.Equal(t, time.Duration(501-len(kept))*ms, slices.Min(kept))
	})
}

func FuzzServerTiming(f *testing.F) {
	for _, name := range []string{"db:read", "a/b", "a b", "a,b", `say "hi"`, `back\slash`, "сессия", "100%", "a;dur=9", "a\r\nb", ""} {
		f.Add(name, name, name)
	}
	f.Fuzz(func(t *testing.T, module, command, step string) {
		app, err := lifecycle.New(lifecycle.Module(module, lifecycle.On(user, command, func(ctx context.Context) error {
			return lifecycle.Step(ctx, step, testkit.Nothing)
		})))
		if err != nil {
			return
		}
		h := record(httpline.Wrap(app, nil, timed), "/").Header()
		require.LessOrEqual(t, len(h.Get("Server-Timing")), 2000)
		timings := testkit.ServerTiming(t, h)
		if 2*len(module+command)+len(step) > 500 {
			return // one may have been cut
		}
		require.Len(t, timings, 4)
		name, _ := url.PathUnescape(timings[1].Name)
		desc, _ := url.PathUnescape(timings[1].Desc)
		require.Equal(t, "resolve_user_deps."+command, name)
		require.Equal(t, module, desc)
	})
}
