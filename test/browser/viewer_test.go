package browser_test

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/test/internal/chrome"
)

var (
	viewerUpdate = flag.Bool("viewer.update", false, "write docs/viewer.png anew")
	viewerShots  = flag.String("viewer.shots", "", "write screenshots of each page that the tests visit to this `folder`")
)

const viewerGuilty = "recommendations/suggest"

// viewerTab is a browser tab on a shop of its own.
type viewerTab struct {
	t    *testing.T
	ctx  context.Context
	shop string
}

func viewerOpenShop(t *testing.T, binary string) viewerTab {
	t.Helper()
	_, url := testkit.StartShop(t, binary, nil)
	return viewerOpen(t, url)
}

func viewerOpen(t *testing.T, url string) viewerTab {
	t.Helper()
	tab := viewerTab{t, chrome.New(t), url}
	_, err := chromedp.Call(tab.ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{
		Source: `window.violations = []; addEventListener("securitypolicyviolation", e => violations.push(e.effectiveDirective))`,
	})
	require.NoError(t, err)
	return tab
}

func viewerEval[T string | float64 | []string](tab viewerTab, script string) T {
	tab.t.Helper()
	v, err := chromedp.Run(tab.ctx, chromedp.Evaluate[T](script))
	require.NoError(tab.t, err)
	return v
}

func (tab viewerTab) visit(path string) {
	tab.t.Helper()
	require.NoError(tab.t, chromedp.Do(tab.ctx, chromedp.Navigate(tab.shop+path)))
}

func (tab viewerTab) follow(selector string) {
	tab.t.Helper()
	_, err := chromedp.RunResponse(tab.ctx, chromedp.Click(chromedp.CSS(selector)))
	require.NoError(tab.t, err)
}

// expect waits for an element with that text, across the page's own reloads.
func (tab viewerTab) expect(selector, text string) {
	tab.t.Helper()
	testkit.Eventually(tab.t, selector+" to say "+text, func() bool {
		got, err := chromedp.Run(tab.ctx, chromedp.Evaluate[string](
			"document.readyState == 'complete' && document.querySelector(`"+selector+"`)?.textContent || ''"))
		return err == nil && strings.Contains(got, text)
	})
}

func (tab viewerTab) scheme(name string) {
	tab.t.Helper()
	_, err := chromedp.Call(tab.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: name}},
	})
	require.NoError(tab.t, err)
}

func (tab viewerTab) shoot(file string) {
	tab.t.Helper()
	png, err := chromedp.Run(tab.ctx, chromedp.FullScreenshot(100))
	require.NoError(tab.t, err)
	require.NoError(tab.t, os.WriteFile(file, png, 0o644))
}

// viewerCutOff lists what scrolls sideways, and the figures and names that do not fit their box.
const viewerCutOff = `[...document.querySelectorAll("html, .card, .verdict, .n, .share, .culprit, .row .tag")]
	.filter(e => e.checkVisibility() && e.scrollWidth > e.clientWidth + 1)
	.map(e => e.className + ": " + e.textContent.slice(0, 40))`

// inspect checks what every page of the viewer owes: nothing cut off at any width,
// both schemes and no breach of its policy. It leaves the tab wide and light.
func (tab viewerTab) inspect(name string) {
	tab.t.Helper()
	keep := func(variant string) {
		if *viewerShots != "" {
			tab.shoot(filepath.Join(*viewerShots, name+"-"+variant+".png"))
		}
	}
	background := func() string { return viewerEval[string](tab, `getComputedStyle(document.body).backgroundColor`) }
	tab.scheme("dark")
	dark := background()
	keep("dark")
	tab.scheme("light")
	require.NotEqual(tab.t, dark, background())
	for _, width := range []int64{360, 700, 1100} {
		require.NoError(tab.t, chromedp.Do(tab.ctx, chromedp.EmulateViewport(width, 500)))
		keep(fmt.Sprint(width))
		require.Empty(tab.t, viewerEval[[]string](tab, viewerCutOff), "%s at %d pixels", name, width)
	}
	require.Empty(tab.t, viewerEval[[]string](tab, `violations`))
}

func TestViewer(t *testing.T) {
	binary := testkit.Build(t, "./examples/shop")

	t.Run("one click from a slow plain handler to its cause", func(t *testing.T) {
		tab := viewerOpenShop(t, binary)
		faults := []struct{ name, kind, culprit string }{
			{"lock", "lock", "orders.(*Book).countView"},
			{"cpu", "cpu", "orders.receiptCode"},
			{"upstream", "network", "orders.(*Book).deliveryDays"},
			{"queries", "repeated_call", "FROM items WHERE order_id = ?"},
		}
		for _, fault := range faults {
			tab.visit("/orders")
			tab.follow(`button[name=slow][value=` + fault.name + `]`)
			tab.follow("a#waterfall")
			tab.expect("article .culprit", fault.culprit)
			tab.expect(`article .cause[data-kind=`+fault.kind+`] .place`, "orders/orders.go:")
			tab.expect("#stack .frame.guilty", "orders/orders.go:")
			tab.expect(".annotations", "orders.count 40")
			require.NotRegexp(t, `c-1042|= 70\d\d|slow=`, viewerEval[string](tab, `document.documentElement.outerHTML`), "a literal")
			require.NotContains(t, viewerEval[string](tab, `document.body.innerText`), testkit.Root())
			tab.inspect(fault.name)
		}
		tab.expect(".row.call.warn .count", "×40")
		require.Equal(t, 40.0, viewerEval[float64](tab, `document.querySelectorAll(".row.call.warn .mark").length`))
		if *viewerUpdate {
			tab.shoot(filepath.Join(testkit.Root(), "docs", "viewer.png"))
		}

		tab.follow("a#overview")
		findings := viewerEval[[]string](tab, `[...document.querySelectorAll(".verdict .cause")].map(e => e.dataset.kind)`)
		require.Equal(t, []string{"repeated_call", "network", "cpu", "lock"}, findings)
		require.Equal(t, 4.0, viewerEval[float64](tab, `document.querySelectorAll("#causes a").length`))
		tab.expect("#routes .share .n", "100%")
		tab.inspect("four")
		tab.follow("#routes a")
		tab.expect("h1", "/orders")
		tab.follow("#causes a")
		tab.expect("#stack .frame.guilty", "orders/orders.go:")
	})

	t.Run("from the slow control to the guilty command", func(t *testing.T) {
		tab := viewerOpenShop(t, binary)
		require.NoError(t, chromedp.Do(tab.ctx, chromedp.EmulateViewport(1100, 600)))
		tab.visit("/debug/lifecycle/")
		tab.expect("#empty", "No runs yet")
		tab.inspect("empty")

		tab.visit("/")
		tab.follow(`button[name=set][value="recommendations:slow"]`)
		tab.follow("a#waterfall")
		// While clear still runs, a notice comes first and the page reloads itself.
		tab.expect(`main > article:first-child [data-reason=budget] .culprit`, viewerGuilty)
		tab.expect(".row.guilty .name", viewerGuilty)
		require.Greater(t, viewerEval[float64](tab, `document.querySelector(".guilty .bar.blocking").getBoundingClientRect().width`), 50.0)
		tab.inspect("slow")
		trace := viewerEval[string](tab, `document.querySelector("input[name=trace]").value`)

		tab.follow("a#overview")
		tab.expect(".culprit", viewerGuilty)
		tab.expect("#costs .name", viewerGuilty)
		tab.expect("#causes .share .n", "100%")
		tab.inspect("overview")

		require.NoError(t, chromedp.Do(tab.ctx, chromedp.SendKeys(chromedp.CSS("input[name=trace]"), trace)))
		tab.follow("form button")
		tab.expect(".row.guilty .name", viewerGuilty)

		// The policy is in force, and the listener would have heard of a breach.
		viewerEval[string](tab, `document.body.setAttribute("style", "color: red"), ""`)
		testkit.Eventually(t, "a violation", func() bool { return len(viewerEval[[]string](tab, `violations`)) == 1 })
	})

	t.Run("a failing command and a stuck one", func(t *testing.T) {
		tab := viewerOpenShop(t, binary)
		tab.visit("/")
		tab.follow(`button[name=set][value="catalog:fail"]`)
		tab.follow("a#waterfall")
		tab.expect(`main > article:first-child [data-reason=failure] .culprit`, "catalog/")
		tab.inspect("failed")

		tab.visit("/faults")
		tab.follow(`button[name=set][value="catalog:ok"]`)
		tab.follow(`button[name=set][value="session:stuck"]`)
		var visitor sync.WaitGroup
		t.Cleanup(visitor.Wait)
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, tab.shop, nil)
		require.NoError(t, err)
		visitor.Go(func() { _, _ = testkit.Try(http.DefaultClient, req) })

		tab.visit("/debug/lifecycle/?live")
		tab.expect(`main > :first-child[data-reason=stuck] .culprit`, "session/")
		tab.visit("/debug/lifecycle/")
		tab.expect("#in-flight .waiting", "session/")
		tab.inspect("stuck")
		tab.follow("[data-reason=stuck] a")
		tab.expect("[data-reason=stuck]:has(.live) .culprit", "session/")
		tab.expect("[data-reason=stuck] .cause[data-kind=channel] .place", "session/session.go:")
		tab.expect("[data-reason=stuck] .frame.guilty", "session/session.go:")
	})
}
