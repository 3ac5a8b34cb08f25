package browser_test

import (
	"context"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/test/internal/chrome"
)

// spaSite is a running examples/spa, and the collector of its spans.
type spaSite struct {
	url       string
	collector *testkit.Collector
}

func spaStart(t *testing.T, binary, mode string) spaSite {
	t.Helper()
	c := testkit.NewCollector(t)
	env := []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + c.HTTP, "OTEL_BSP_SCHEDULE_DELAY=20"}
	p := testkit.Start(t, env, binary, "-addr", "127.0.0.1:0", "-mode", mode)
	return spaSite{p.Await(`site +(http://\S+)/\n`), c}
}

func (s spaSite) scrape(t *testing.T) testkit.Series { return testkit.Scrape(t, s.url+"/metrics") }

func (s spaSite) runs(t *testing.T, line string) int {
	return s.scrape(t).Count("lifecycle_line_duration_seconds", "line="+line)
}

func (s spaSite) awaitRuns(t *testing.T, line string, n int) {
	t.Helper()
	testkit.Eventually(t, "the runs of "+line, func() bool { return s.runs(t, line) >= n })
	require.Equal(t, n, s.runs(t, line), line)
}

// spaTab is a tab of a browser of its own.
type spaTab struct {
	t   *testing.T
	ctx context.Context
}

func spaOpen(t *testing.T, url string) spaTab {
	t.Helper()
	tab := spaTab{t, chrome.New(t)}
	tab.do(chromedp.Navigate(url))
	return tab
}

func (tab spaTab) do(steps ...chromedp.Action[chromedp.Void]) {
	tab.t.Helper()
	require.NoError(tab.t, chromedp.Do(tab.ctx, steps...))
}

func (tab spaTab) click(selector string) {
	tab.t.Helper()
	tab.do(chromedp.Click(chromedp.CSS(selector)))
}

// run evaluates a script, which must stay in the document: Chromium fails an
// evaluation whose answer comes after the page has changed.
func (tab spaTab) run(script string) {
	tab.t.Helper()
	tab.do(chromedp.Evaluate[chromedp.Void](script))
}

// back presses the browser's Back button. chromedp.NavigateBack would wait for
// a load event, and a page from the back/forward cache fires none.
func (tab spaTab) back() {
	tab.t.Helper()
	history, err := chromedp.Call(tab.ctx, page.GetNavigationHistory, cdp.Empty{})
	require.NoError(tab.t, err)
	require.Positive(tab.t, history.CurrentIndex)
	_, err = chromedp.Call(tab.ctx, page.NavigateToHistoryEntry, page.NavigateToHistoryEntryParams{
		EntryID: history.Entries[history.CurrentIndex-1].ID,
	})
	require.NoError(tab.t, err)
}

// await waits for a condition, across page loads too.
func (tab spaTab) await(condition string) {
	tab.t.Helper()
	testkit.Eventually(tab.t, condition, func() bool {
		ok, err := chromedp.Run(tab.ctx, chromedp.Evaluate[bool](condition))
		return err == nil && ok
	})
}

// awaitPage waits until the wasm program has drawn the page.
func (tab spaTab) awaitPage(address, title string) {
	tab.t.Helper()
	tab.await(`location.pathname + location.search == "` + address + `" &&
		document.querySelector("main[data-drawn-by=browser] h1").textContent == "` + title + `"`)
}

func spaEval[T any](tab spaTab, expression string) T {
	tab.t.Helper()
	v, err := chromedp.Run(tab.ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	require.NoError(tab.t, err)
	return v
}
