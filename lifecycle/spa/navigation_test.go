package spa

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/lifecycle"
)

var errBroken = errors.New("broken")

func broken(context.Context) error { return errBroken }

func TestPageActionsRunOnceWhereTheModeSays(t *testing.T) {
	for mode, want := range map[Mode][]string{
		ModeBefore: {"resolve_user_deps", "7 at spa_transition", "push /p/7?q=1#top", "show /p/7", "scroll #top"},
		ModeAfter:  {"resolve_user_deps", "push /p/7?q=1#top", "show /p/7", "scroll #top", "7 at after_spa_transition"},
	} {
		t.Run(string(mode), func(t *testing.T) {
			inTab(t, func(t *testing.T, f *fake) {
				f.href = site + "/p/1#100%"
				f.wire(f.on(lifecycle.StageInit), f.on(lifecycle.StageResolveUserDeps), f.on(lifecycle.StageClear),
					lifecycle.Action("GET /p/{id}", "load", func(ctx context.Context) error {
						f.note(lifecycle.Param(ctx, "id") + " at " + string(lifecycle.Current(ctx).Stage()))
						return nil
					})).start(Actions(mode))
				assert.Equal(t, []string{"init", "resolve_user_deps", "1 at resolve_page_deps", "show /p/1", "clear"}, f.take())
				assert.True(t, f.press(click{href: site + "/p/7?q=1#top"}))
				assert.Equal(t, want, f.take())
			})
		})
	}
}

func TestValuesFlowFromPageLoadToSPAToAfterSPA(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		trail := lifecycle.NewToken[string]("trail")
		extend := func(ctx context.Context) error {
			v, _ := trail.Get(ctx)
			f.note(v)
			return trail.Set(ctx, v+URL(ctx).Path)
		}
		f.wire(lifecycle.On(lifecycle.StageResolveUserDeps, "a", extend), lifecycle.On(lifecycle.StageAfterSPATransition, "b", extend)).start()
		f.traverse("/a")
		f.traverse("/b")
		assert.Equal(t, []string{"", "show /", "/", "show /a", "//a", "/", "show /b", "//b"}, f.take())
	})
}

func TestShowHasProvidedValuesBeforeTheirCleanUp(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		conn := lifecycle.NewToken[int]("conn")
		f.draw = func(ctx context.Context) error { _, err := conn.Get(ctx); return err }
		f.wire(lifecycle.Provide(conn, func(ctx context.Context) (int, error) {
			return 1, lifecycle.Cleanup(ctx, func(context.Context) error { f.note("clean-up"); return nil })
		})).start()
		f.traverse("/a")
		assert.Equal(t, []string{"show /", "clean-up", "show /a", "clean-up"}, f.take())
	})
}

func TestANewNavigationAbortsTheOneInFlight(t *testing.T) {
	const aborted = "aborted: a newer navigation has begun"
	inTab(t, func(t *testing.T, f *fake) {
		f.wire(f.hang("/slow"), f.on(lifecycle.StageAfterSPATransition)).start()
		f.take()
		f.click("/slow")
		f.click("/b")
		assert.ElementsMatch(t, []string{aborted, "push /b", "show /b", "scroll #", "after_spa_transition"}, f.take())

		f.click("/slow")
		f.traverse("/b#part")
		assert.Equal(t, []string{aborted}, f.take(), "a jump to a fragment runs no line")

		f.traverse("/slow")
		f.traverse("/b")
		assert.ElementsMatch(t, []string{aborted, "show /b", "after_spa_transition"}, f.take())
	})
	inTab(t, func(t *testing.T, f *fake) {
		f.wire(f.hang("/slow")).start(Actions(ModeAfter))
		f.traverse("/slow")
		f.traverse("/b")
		assert.ElementsMatch(t, []string{"show /", "show /slow", aborted, "show /b"}, f.take())
	})
}

func TestAStaleNavigationNeitherShowsNorRedirectsNorDelays(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		release := make(chan struct{})
		f.wire(lifecycle.Action("/deaf", "deaf", func(ctx context.Context) error {
			<-release
			assert.ErrorIs(t, Navigate(ctx, "/login"), errReplaced)
			return nil
		})).start()
		f.click("/deaf")
		f.traverse("/b")
		assert.Equal(t, []string{"show /", "show /b"}, f.take())
		close(release)
		assert.Empty(t, f.take())
	})
}

func TestShowsTakeTurns(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		release := make(chan struct{})
		f.draw = func(ctx context.Context) error {
			if URL(ctx).Path == "/a" {
				<-release
			}
			return ctx.Err()
		}
		f.wire().start()
		f.traverse("/a")
		f.traverse("/b")
		f.traverse("/c")
		assert.Equal(t, []string{"show /"}, f.take())
		close(release)
		assert.Equal(t, []string{"show /c"}, f.take())
	})
}

func TestLinksThatAreTheBrowsersAreLeftAlone(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		f.wire().start()
		f.take()
		for _, c := range []click{
			{href: site + "/a", modified: true}, {href: site + "/a", handled: true}, {href: site + "/a", download: true},
			{href: site + "/a", target: "_blank"}, {href: site + "/a", rel: "nofollow External"},
			{href: site + "/#part"}, {href: site + "/#"}, {href: site + "/%zz"}, {href: site + ":8443/a"},
			{href: "http://shop.example/a"}, {href: "https://other.example/a"}, {href: "https://me@shop.example/a"},
			{href: "blob:" + site + "/1"}, {href: "mailto:a@shop.example"}, {},
		} {
			assert.False(t, f.press(c), "%+v", c)
		}
		assert.Empty(t, f.take())
		assert.True(t, f.press(click{href: site + "/", target: "_self"}))
		assert.Equal(t, []string{"replace /", "show /", "scroll #"}, f.take(), "the same address adds no history entry")
	})
}

func TestNavigateFromCode(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		var kept context.Context
		f.wire(lifecycle.On(lifecycle.StageInit, "keep", func(ctx context.Context) error { kept = ctx; return nil })).start()
		f.take()
		assert.Nil(t, URL(kept))
		require.NoError(t, Navigate(kept, "a"))
		assert.Equal(t, []string{"push /a", "show /a", "scroll #"}, f.take())
		require.NoError(t, Navigate(kept, "#part"))
		assert.Equal(t, []string{"assign /a#part"}, f.take())

		require.ErrorContains(t, Navigate(kept, "//other.example/"), "another origin")
		require.ErrorContains(t, Navigate(kept, "%zz"), "not a valid URL")
		require.ErrorContains(t, Navigate(t.Context(), "/"), "does not come from Run")
		f.hide(false)
		require.ErrorIs(t, Navigate(kept, "/b"), errPageGone)
		assert.Empty(t, f.take())
	})
}

func TestARedirectLeavesItsPageOutOfTheHistory(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		to := func(target string) func(context.Context) error {
			return func(ctx context.Context) error { return Navigate(ctx, target) }
		}
		f.href = site + "/old"
		f.wire(lifecycle.Action("/old", "a", to("/newer")), lifecycle.Action("/newer", "b", to("/new"))).start()
		assert.Equal(t, []string{"replace /new", "show /new", "scroll #"}, f.take(), "at page load")
		f.traverse("/old")
		assert.Equal(t, []string{"replace /new", "show /new", "scroll #"}, f.take(), "after back")
		f.traverse("/")
		f.click("/old")
		assert.Equal(t, []string{"show /", "push /new", "show /new", "scroll #"}, f.take(), "after a click")
	})
}

func TestAFailedNavigationGoesToTheServer(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		f.draw = func(ctx context.Context) error {
			if URL(ctx).Path == "/panic" {
				panic("no template")
			}
			return nil
		}
		f.wire(lifecycle.Action("/bad", "load", broken), f.on(lifecycle.StageAfterSPATransition),
			lifecycle.Action("/guarded", "guard", func(ctx context.Context) error {
				lifecycle.Current(ctx).Abort(errBroken)
				return nil
			})).start()
		f.take()
		f.click("/bad?q=1")
		assert.Equal(t, []string{"assign /bad?q=1"}, f.take())
		f.click("/guarded")
		assert.Empty(t, f.take(), "an abort keeps the old page")
		f.traverse("/guarded")
		assert.Equal(t, []string{"reload"}, f.take(), "unless the address has changed already")
		f.click("/panic")
		assert.Equal(t, []string{"push /panic", "reload"}, f.take())
	})
}

func TestThePageMatchesTheAddressAfterAnAbort(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		release := make(chan struct{})
		f.wire(lifecycle.Action("/slow", "slow", func(context.Context) error { <-release; return nil }),
			lifecycle.Action("/guarded", "guard", func(ctx context.Context) error {
				lifecycle.Current(ctx).Abort(errBroken)
				return nil
			})).start()
		f.traverse("/slow")
		f.click("/guarded")
		close(release)
		assert.Equal(t, []string{"show /", "show /slow"}, f.take())
	})
}

func TestOnErrorIsForPagesThatWereNotShown(t *testing.T) {
	for mode, want := range map[Mode]string{ModeBefore: "failed /bad: broken", ModeAfter: "show /bad"} {
		inTab(t, func(t *testing.T, f *fake) {
			f.wire(lifecycle.Action("/bad", "load", broken)).start(Actions(mode), OnError(func(ctx context.Context, err error) {
				f.note("failed " + URL(ctx).Path + ": " + errors.Unwrap(err).Error())
			}))
			f.traverse("/bad")
			assert.Equal(t, []string{"show /", want}, f.take())
		})
	}
}

func TestCloseRunsOnlyWhenThePageGoesForGood(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		release := make(chan struct{})
		f.wire(f.hang("/slow"), f.on(lifecycle.StageClose),
			lifecycle.Action("/deaf", "deaf", func(context.Context) error { <-release; return nil })).start()
		f.click("/slow")
		f.hide(true)
		assert.Equal(t, []string{"show /", "aborted: a newer navigation has begun"}, f.take())

		assert.True(t, f.click("/deaf"), "the page works on when it comes back")
		f.hide(false)
		assert.Equal(t, []string{"close"}, f.take(), "a stuck command does not hold it up")
		assert.Empty(t, f.done, "but Run waits for that")
		close(release)
		require.NoError(t, <-f.done)
		assert.False(t, f.click("/a"))
		assert.Empty(t, f.take())
	})
}

func TestDuringThePageLoadClicksAreTheBrowsersAndBackWaits(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		release := make(chan struct{})
		f.wire(lifecycle.On(lifecycle.StageCustomerStart, "wait", func(ctx context.Context) error { <-release; return ctx.Err() })).start()
		assert.False(t, f.click("/a"))
		f.traverse("/b")
		assert.Empty(t, f.take())
		close(release)
		assert.Equal(t, []string{"show /b"}, f.take())
	})
}

func TestAFailedPageLoadEndsRun(t *testing.T) {
	for stage, want := range map[lifecycle.Stage][]string{
		lifecycle.StageInit: {"close"}, lifecycle.StageCustomerStart: {"close"}, lifecycle.StageClear: {"show /"},
	} {
		inTab(t, func(t *testing.T, f *fake) {
			f.wire(lifecycle.Module("bad", lifecycle.On(stage, "bad", broken)), f.on(lifecycle.StageClose)).start()
			assert.Equal(t, want, f.take())
			if stage == lifecycle.StageClear {
				assert.True(t, f.click("/a"), "the page was shown, so it goes on")
			} else {
				assert.ErrorIs(t, <-f.done, errBroken)
			}
		})
	}
}

func TestRunRefusesBadSettings(t *testing.T) {
	f := newFake(t, "/").wire()
	require.ErrorContains(t, runIn(t.Context(), f, f.runner, nil, nil), "needs a Runner and a function")
	require.ErrorContains(t, runIn(t.Context(), f, f.runner, f.show, []Option{Actions("soon")}), `no mode "soon"`)
	require.ErrorContains(t, runIn(t.Context(), f, f.runner, f.show, []Option{ReportTo("//other.example/r")}), "own origin")
	require.ErrorIs(t, Run(t.Context(), f.runner, f.show), errors.ErrUnsupported)
}
