package browser_test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

// spaWatch notes each title that is drawn from now on, and counts the after_spa
// runs that have begun. A page load would lose both.
const spaWatch = `window.titles = [], window.views = 0;
	console.log = line => views += line.includes("page shown");
	new MutationObserver(changes => changes.forEach(c => titles.push(c.addedNodes[0].textContent)))
		.observe(document.querySelector("main"), {childList: true})`

// spaMode is where a mode runs its page actions.
type spaMode struct{ name, line, stage, otherLine string }

var spaModes = []spaMode{
	{"before", "spa", "spa_transition", "after_spa"},
	{"after", "after_spa", "after_spa_transition", "spa"},
}

func TestSPA(t *testing.T) {
	testkit.Tool(t, "chromium")
	binary := testkit.Build(t, "./examples/spa")
	scenario := func(name, mode string, test func(*testing.T, spaSite, spaTab)) {
		t.Run(name, func(t *testing.T) {
			site := spaStart(t, binary, mode)
			tab := spaOpen(t, site.url+"/")
			tab.awaitPage("/", "Home")
			tab.run(spaWatch)
			test(t, site, tab)
		})
	}
	for _, mode := range spaModes {
		scenario("links back and forward/"+mode.name, mode.name, mode.clickThrough)
		scenario("a second click aborts the first/"+mode.name, mode.name, mode.abort)
	}
	scenario("one module reads the cookie on both sides", "before", spaCookie)
	scenario("some links are the browser's", "before", spaLeftAlone)
	scenario("a failed navigation goes to the server", "before", spaFailure)
	scenario("reports carry no query string", "before", spaNoQuery)
	scenario("close runs when the page goes for good", "before", spaClose)
}

func (m spaMode) clickThrough(t *testing.T, site spaSite, tab spaTab) {
	arrive := func(n int, address, title string) {
		tab.awaitPage(address, title)
		site.awaitRuns(t, "browser:after_spa", n)
	}
	tab.click("#teapot")
	arrive(1, "/products/1", "Teapot")
	tab.click("#kettle")
	arrive(2, "/products/2?from=menu", "Kettle")
	tab.run("history.back()")
	arrive(3, "/products/1", "Teapot")
	tab.run("history.forward()")
	arrive(4, "/products/2?from=menu", "Kettle")
	for line, n := range map[string]int{"browser:init": 1, "browser:customer": 1, "browser:spa": 4} {
		site.awaitRuns(t, line, n)
	}

	want := []string{"Teapot", "Kettle", "Teapot", "Kettle"}
	if m.name == "after" {
		want = []string{"Loading", "Teapot", "Loading", "Kettle", "Loading", "Teapot", "Loading", "Kettle"}
	}
	assert.Equal(t, want, slices.Compact(spaEval[[]string](tab, "titles")))

	series := site.scrape(t)
	assert.Equal(t, 1, series.Count("lifecycle_line_duration_seconds", "line=customer"), "the server drew the first page only")
	assert.Equal(t, 4, series.Count("lifecycle_step_duration_seconds", "line=browser:"+m.line, "stage="+m.stage, "step=look_up"))
	assert.Zero(t, series.Count("lifecycle_command_duration_seconds", "line=browser:"+m.otherLine, "command=product"))

	step := m.line + " > " + m.stage + " > product > look_up"
	testkit.Eventually(t, "the span browser:"+step, func() bool { return slices.Contains(site.collector.Spans().Paths(), "browser:"+step) })
	assert.Equal(t, "/products/{id}", site.collector.Spans().Named("browser:" + m.line)[0].Attrs["http.route"])

	type entry struct{ StartTime, Duration float64 }
	name, now := "stageline:"+m.line, spaEval[float64](tab, "performance.now()")
	outer := entry{0, now}
	for _, part := range []string{"", " > " + m.stage, " > catalog/product", " > look_up"} {
		name += part
		entries := spaEval[[]entry](tab, `performance.getEntriesByName("`+name+`", "measure").map(e => ({StartTime: e.startTime, Duration: e.duration}))`)
		require.Len(t, entries, 1, "%s: only the latest of four runs stays", name)
		inner := entries[0]
		assert.Greater(t, inner.Duration, 149.0, name)
		assert.GreaterOrEqual(t, inner.StartTime, outer.StartTime, name)
		assert.LessOrEqual(t, inner.StartTime+inner.Duration, outer.StartTime+outer.Duration+0.01, name)
		outer = inner
	}
	assert.Greater(t, outer.StartTime, 3*150.0, "it began after three other look-ups")
}

func (m spaMode) abort(t *testing.T, site spaSite, tab spaTab) {
	entries := spaEval[int](tab, "history.length")
	tab.click("#slow")
	if m.name == "after" {
		tab.awaitPage("/slow", "Loading")
		tab.await("views == 1")
		entries++
	}
	tab.click("#teapot")
	tab.awaitPage("/products/1", "Teapot")

	testkit.Eventually(t, "the aborted action's span", func() bool { return len(site.collector.Spans().Named("sales")) > 0 })
	span := site.collector.Spans().One(t, "sales")
	assert.Equal(t, "canceled", span.Attrs["lifecycle.outcome"])
	assert.False(t, span.Failed)
	site.awaitRuns(t, "browser:"+m.line, 2)
	testkit.Eventually(t, "the abort to be counted", func() bool {
		return site.scrape(t).Value("lifecycle_line_failures_total", "line=browser:"+m.line, "outcome=canceled") == 1
	})
	assert.NotContains(t, spaEval[[]string](tab, "titles"), "Sales")
	assert.Equal(t, entries+1, spaEval[int](tab, "history.length"))
}

func spaCookie(t *testing.T, site spaSite, tab spaTab) {
	assert.Equal(t, "Hello, stranger.", spaEval[string](tab, "greeting.textContent"))
	tab.click("#sign-in") // sets the cookie, and navigates from code
	tab.await(`greeting.textContent == "Hello, Ada." && titles.length > 0`)
	assert.Equal(t, 1, site.runs(t, "customer"))
	assert.Contains(t, spaEval[string](tab, `fetch("/").then(r => r.text())`), "Hello, Ada.")
}

func spaLeftAlone(t *testing.T, _ spaSite, tab spaTab) {
	// The listener comes after ours: it sees our decision, and then stops the browser.
	taken := func(attributes, event string) bool {
		return spaEval[bool](tab, `new Promise(done => {
			addEventListener("click", e => { done(e.defaultPrevented); e.preventDefault() }, {once: true});
			notes.innerHTML = '<a `+attributes+`><b>link</b></a>';
			notes.querySelector("b").dispatchEvent(new MouseEvent("click", {bubbles: true, cancelable: true, `+event+`}));
		})`)
	}
	for _, attributes := range []string{
		`href="/slow" target="_blank"`, `href="/slow" download`, `href="/slow" rel="external"`,
		`href="http://localhost/"`, `href="#notes"`, `href="#"`, `name="anchor"`,
	} {
		assert.False(t, taken(attributes, ""), attributes)
	}
	for _, event := range []string{"ctrlKey: true", "metaKey: true", "shiftKey: true", "altKey: true", "button: 1"} {
		assert.False(t, taken(`href="/slow"`, event), event)
	}
	tab.run(`document.head.insertAdjacentHTML("beforeend", '<base target="_blank">')`)
	assert.False(t, taken(`href="/slow"`, ""), "the target of the base element")

	tab.run(`location.hash = "notes"; notes.style.margin = "300vh 0"`)
	assert.True(t, taken(`href="/products/1#notes" target="_self"`, ""))
	tab.awaitPage("/products/1", "Teapot")
	assert.Equal(t, []string{"Teapot"}, slices.Compact(spaEval[[]string](tab, "titles")), "the jump to a fragment drew nothing")
	assert.InDelta(t, 0, spaEval[float64](tab, "notes.getBoundingClientRect().top"), 1)
}

func spaFailure(t *testing.T, site spaSite, tab spaTab) {
	tab.click("#missing")
	tab.await(`location.pathname == "/products/0" && document.body.textContent.startsWith("There is no such product")`)
	testkit.Eventually(t, "the failure's report", func() bool {
		return site.scrape(t).Value("lifecycle_command_failures_total", "line=browser:spa", "command=product", "outcome=error") == 1
	})
}

func spaNoQuery(t *testing.T, site spaSite, tab spaTab) {
	target, err := url.Parse(site.url)
	require.NoError(t, err)
	var posts testkit.Buffer
	proxy := httputil.NewSingleHostReverseProxy(target)
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			dump, _ := httputil.DumpRequest(r, true)
			_, _ = posts.Write(dump)
		}
		proxy.ServeHTTP(w, r)
	}))
	defer front.Close()
	tab.do(chromedp.Navigate(front.URL + "/products/1?token=secret"))
	site.awaitRuns(t, "browser:customer", 2)
	assert.Contains(t, posts.String(), `"route":"/products/{id}"`)
	assert.NotRegexp(t, "secret|/products/1", posts.String())
}

func spaClose(t *testing.T, site spaSite, tab spaTab) {
	tab.run(`addEventListener("pageshow", e => window.restored = e.persisted)`)
	tab.do(chromedp.Navigate(strings.Replace(site.url, "127.0.0.1", "localhost", 1) + "/nothing"))
	tab.back()
	tab.await("window.restored === true")
	tab.run(`document.getElementById("teapot").click()`)
	tab.awaitPage("/products/1", "Teapot")
	site.awaitRuns(t, "browser:after_spa", 1)
	assert.Zero(t, site.runs(t, "browser:close"), "the back/forward cache is not for good")

	tab.run(`document.getElementById("slow").click()`)
	tab.do(chromedp.Reload())
	site.awaitRuns(t, "browser:close", 1)
	site.awaitRuns(t, "browser:init", 2)
	testkit.Eventually(t, "the span of close", func() bool {
		return slices.Contains(site.collector.Spans().Paths(), "browser:close > close > close")
	})

	ctx, closeTab := chromedp.NewContext(tab.ctx)
	defer closeTab()
	second := spaTab{t, ctx}
	second.do(chromedp.Navigate(site.url))
	second.awaitPage("/", "Home")
	closeTab()
	site.awaitRuns(t, "browser:close", 2)
}
