package spa

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/lifecycle"
)

func TestTheTimelineKeepsTheLatestRunOfEachLine(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		f.wire(f.on(lifecycle.StageInit), lifecycle.Module("shop", lifecycle.Action("/p/{id}", "load", func(ctx context.Context) error {
			time.Sleep(time.Millisecond)
			return lifecycle.Step(ctx, "step "+lifecycle.Param(ctx, "id"), func(context.Context) error {
				time.Sleep(2 * time.Millisecond)
				return nil
			})
		}))).start()
		start := time.Now()
		for i := range 10 {
			f.click(fmt.Sprint("/p/", i))
			time.Sleep(time.Second)
		}
		synctest.Wait()

		var got []string
		for _, m := range f.measures {
			got = append(got, fmt.Sprint(m.name, " ", m.start.Sub(start), "+", m.took, " ", m.outcome))
		}
		assert.Equal(t, []string{
			"stageline:init 0s+0s ok", "stageline:init > init 0s+0s ok", "stageline:init > init > note 0s+0s ok",
			"stageline:spa 9s+3ms ok",
			"stageline:spa > spa_transition 9s+3ms ok",
			"stageline:spa > spa_transition > shop/load 9s+3ms ok",
			"stageline:spa > spa_transition > shop/load > step 9 9.001s+2ms ok",
		}, got)
		assert.Empty(t, f.posts, "nothing is posted unless asked for")
	})
}

func TestReportsHoldNoPathQueryOrErrorText(t *testing.T) {
	inTab(t, func(t *testing.T, f *fake) {
		f.wire(f.hang("/slow"), f.on(lifecycle.StageClose),
			lifecycle.Action("GET /p/{id}", "load", func(context.Context) error { return errors.New("secret") }),
		).start(ReportTo("report"))
		f.traverse("/slow")
		f.traverse("/slow?again")
		f.click("/p/secret?token=secret#secret")
		f.hide(false)
		require.NoError(t, <-f.done)

		var got []string
		for _, r := range f.reports() {
			got = append(got, fmt.Sprint(r.Version, " ", r.Line, " ", r.Route, " ", r.Outcome))
		}
		assert.ElementsMatch(t, []string{"1 spa /slow canceled", "1 spa /slow canceled", "1 spa /p/{id} error", "1 close  ok"}, got)
		assert.NotContains(t, strings.Join(f.posts, ""), "secret")
	})
}
