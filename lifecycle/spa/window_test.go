package spa

import (
	"context"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/spa/internal/wire"
)

const site = "https://shop.example"

// fake is a window, and the journal of all that happened in it.
type fake struct {
	t      *testing.T
	runner *lifecycle.Runner
	draw   func(context.Context) error // runs in show, before the page counts as shown
	done   chan error

	mu       sync.Mutex
	tab      *tab
	href     string
	journal  []string
	measures []measure
	posts    []string
}

func newFake(t *testing.T, path string) *fake {
	return &fake{t: t, href: site + path, done: make(chan error, 1)}
}

func (f *fake) wire(opts ...lifecycle.Option) *fake {
	var err error
	f.runner, err = lifecycle.New(opts...)
	require.NoError(f.t, err)
	return f
}

// start loads the page. Like every event, it returns once nothing can go on.
func (f *fake) start(opts ...Option) {
	go func() { f.done <- runIn(f.t.Context(), f, f.runner, f.show, opts) }()
	synctest.Wait()
}

func (f *fake) show(ctx context.Context) error {
	if f.draw != nil {
		if err := f.draw(ctx); err != nil {
			return err
		}
	}
	f.note("show " + URL(ctx).Path)
	return nil
}

// on is a command that notes its stage.
func (f *fake) on(stage lifecycle.Stage) lifecycle.Option {
	return lifecycle.On(stage, "note", func(context.Context) error { f.note(string(stage)); return nil })
}

// hang is an action that lasts until its run is cancelled.
func (f *fake) hang(page string) lifecycle.Option {
	return lifecycle.Action(page, "hang", func(ctx context.Context) error {
		<-ctx.Done()
		f.note("aborted: " + context.Cause(ctx).Error())
		return ctx.Err()
	})
}

func (f *fake) click(ref string) bool { return f.press(click{href: f.resolve(ref)}) }

func (f *fake) press(c click) bool {
	defer synctest.Wait()
	return f.tab.clicked(c)
}

func (f *fake) traverse(path string) {
	f.locked(func() { f.href = site + path })
	f.tab.traversed(site + path)
	synctest.Wait()
}

func (f *fake) hide(cached bool) {
	f.tab.hidden(cached)
	synctest.Wait()
}

// take returns the journal since the last call.
func (f *fake) take() (journal []string) {
	synctest.Wait()
	f.locked(func() { journal, f.journal = f.journal, nil })
	return journal
}

func (f *fake) reports() (reports []wire.Report) {
	for _, post := range f.posts {
		to, body, _ := strings.Cut(post, " ")
		require.Equal(f.t, site+"/report", to)
		var r wire.Report
		require.NoError(f.t, json.Unmarshal([]byte(body), &r))
		reports = append(reports, r)
	}
	return reports
}

func (f *fake) locked(fn func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fn()
}

func (f *fake) note(event string) {
	f.locked(func() { f.journal = append(f.journal, strings.ReplaceAll(event, site, "")) })
}

func (f *fake) location() (href string) {
	f.locked(func() { href = f.href })
	return href
}

func (f *fake) resolve(ref string) string {
	base, _ := url.Parse(f.location())
	u, err := base.Parse(ref)
	if err != nil {
		return ""
	}
	return u.String()
}

func (f *fake) listen(t *tab) func() {
	f.tab = t
	return func() {}
}

func (f *fake) setAddress(href string, replace bool) {
	f.locked(func() { f.href = href })
	f.note(map[bool]string{false: "push ", true: "replace "}[replace] + href)
}

func (f *fake) scrollTo(fragment string)   { f.note("scroll #" + fragment) }
func (f *fake) awaitPaint(context.Context) {}
func (f *fake) assign(href string)         { f.note("assign " + href) }
func (f *fake) reload()                    { f.note("reload") }

func (f *fake) addMeasure(m measure) { f.locked(func() { f.measures = append(f.measures, m) }) }

func (f *fake) clearMeasures(name string) {
	f.locked(func() { f.measures = slices.DeleteFunc(f.measures, func(m measure) bool { return m.name == name }) })
}

func (f *fake) post(href string, body []byte) {
	f.locked(func() { f.posts = append(f.posts, href+" "+string(body)) })
}

// inTab runs test in a bubble, with a window at "/".
func inTab(t *testing.T, test func(*testing.T, *fake)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newFake(t, "/")) })
}
