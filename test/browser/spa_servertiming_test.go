package browser_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

type spaTiming struct {
	Name        string  `json:"name"`
	Description string  `json:"description"`
	Duration    float64 `json:"duration"`
}

// spaServerTiming returns what the browser has made of the page's header.
func spaServerTiming(t *testing.T, url string) []spaTiming {
	t.Helper()
	return spaEval[[]spaTiming](spaOpen(t, url), `performance.getEntriesByType("navigation")[0].serverTiming.map(e => e.toJSON())`)
}

func TestTheBrowserReadsTheShopsServerTiming(t *testing.T) {
	testkit.Tool(t, "chromium")
	_, shop := testkit.StartShop(t, testkit.Build(t, "./examples/shop"), nil)
	entries := map[string]spaTiming{}
	for _, e := range spaServerTiming(t, shop+"/") {
		entries[e.Name] = e
	}
	assert.Positive(t, entries["resolve_user_deps"].Duration)
	assert.Positive(t, entries["resolve_page_deps.suggest"].Duration)
	assert.Equal(t, "recommendations", entries["resolve_page_deps.suggest"].Description)
	assert.Greater(t, entries["total"].Duration, entries["resolve_page_deps.suggest"].Duration)
	assert.Regexp(t, `^00-[0-9a-f]{32}-[0-9a-f]{16}-0[01]$`, entries["traceparent"].Description)
}

func TestTheBrowserParsesOneEntryForEachOddName(t *testing.T) {
	var opts []lifecycle.Option
	var want []string
	for _, name := range []string{"db:read", "a/b", "two words", "a,b", `say "hi"`, "корзина"} {
		opts = append(opts, lifecycle.Module(name, lifecycle.On(lifecycle.StageCustomerStart, name, func(context.Context) error { return nil })))
		want = append(want, "customer_start."+name+" in "+name)
	}
	app, err := lifecycle.New(opts...)
	require.NoError(t, err)
	page := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("<p>page")) })
	server := httptest.NewServer(httpline.Wrap(app, page, httpline.ServerTiming(func(*http.Request) bool { return true })))
	t.Cleanup(server.Close)

	var got []string
	for _, e := range spaServerTiming(t, server.URL) {
		text, err := url.PathUnescape(e.Name + " in " + e.Description)
		require.NoError(t, err)
		got = append(got, text)
	}
	assert.ElementsMatch(t, append(want, "customer_start in ", "generate_page in ", "generate_page.handler in ", "total in "), got)
}
