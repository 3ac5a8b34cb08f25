package browser_test

import (
	"context"
	"flag"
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
	viewerShots  = flag.String("viewer.shots", "", "write light and dark screenshots of each page that the tests visit to this `folder`")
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

// inspect checks what every page of the viewer owes: both schemes, no sideways
// scrolling and no breach of its policy.
func (tab viewerTab) inspect(name string) {
	tab.t.Helper()
	backgrounds := map[string]bool{}
	for _, scheme := range []string{"dark", "light"} {
		tab.scheme(scheme)
		backgrounds[viewerEval[string](tab, `getComputedStyle(document.body).backgroundColor`)] = true
		if *viewerShots != "" {
			tab.shoot(filepath.Join(*viewerShots, name+"-"+scheme+".png"))
		}
	}
	require.Len(tab.t, backgrounds, 2)
	require.Zero(tab.t, viewerEval[float64](tab, `document.documentElement.scrollWidth - document.documentElement.clientWidth`))
	require.Empty(tab.t, viewerEval[[]string](tab, `violations`))
}

func TestViewer(t *testing.T) {
	binary := testkit.Build(t, "./examples/shop")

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
		if *viewerUpdate {
			tab.shoot(filepath.Join(testkit.Root(), "docs", "viewer.png"))
		}
		trace := viewerEval[string](tab, `document.querySelector("input[name=trace]").value`)

		tab.follow("a#overview")
		tab.expect(".culprit", viewerGuilty)
		tab.expect("#costs .name", viewerGuilty)
		tab.inspect("overview")

		require.NoError(t, chromedp.Do(tab.ctx, chromedp.SendKeys(chromedp.CSS("input[name=trace]"), trace)))
		tab.follow("form button")
		tab.expect(".row.guilty .name", viewerGuilty)
		require.NoError(t, chromedp.Do(tab.ctx, chromedp.EmulateViewport(400, 800)))
		tab.inspect("narrow")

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
	})
}
