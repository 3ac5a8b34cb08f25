package lifecycletest_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
	"github.com/stageline/stageline/lifecycle/lifecycletest"
)

var user = lifecycle.NewToken[string]("user")

var auth = lifecycle.Module("auth",
	lifecycle.On(lifecycle.StageResolvePageDeps, "check", func(ctx context.Context) error {
		return lifecycle.Step(ctx, "look up", func(ctx context.Context) error {
			name, err := user.Get(ctx)
			if err == nil && name != "ada" {
				return httpline.Respond(http.RedirectHandler("/login", http.StatusFound))
			}
			return err
		})
	}),
)

func Example() {
	_ = func(t *testing.T) {
		app := lifecycletest.New(t, auth, lifecycletest.Value(user, "stranger"))
		res := app.Request(httptest.NewRequest(http.MethodGet, "/", nil), nil)
		if res.Response.Code != http.StatusFound {
			t.Errorf("got %d after %v", res.Response.Code, res.Ran())
		}
	}
}

func TestOneModuleAlone(t *testing.T) {
	res := lifecycletest.New(t, auth).Run(lifecycle.LineCustomer)
	require.ErrorIs(t, res.Err, lifecycle.ErrNoValue)
	assert.Equal(t, lifecycle.OutcomeError, res.Outcome("auth/check"))
	assert.Equal(t, lifecycle.OutcomeSkipped, res.Outcome("handler"))

	for name, want := range map[string][]string{"ada": {"auth/check", "handler", "audit"}, "eve": {"auth/check", "audit"}} {
		full := errors.New("disk full")
		testkit.CaptureLog(t)
		app := lifecycletest.New(t, auth, lifecycletest.Value(user, name), lifecycle.On(lifecycle.StageClear, "audit", testkit.Fail(full)))
		res = app.Request(httptest.NewRequest(http.MethodGet, "/", nil), http.NotFoundHandler())
		assert.Equal(t, want, res.Ran())
		assert.Equal(t, []string{"look up"}, res.Steps())
		assert.ErrorIs(t, res.Err, full)
	}
}

type fatalRecorder struct {
	testing.TB
	message string
}

func (f *fatalRecorder) Fatal(args ...any) {
	f.message = fmt.Sprint(args...)
	runtime.Goexit()
}

func TestAWiringMistakeFailsTheTest(t *testing.T) {
	fatal := &fatalRecorder{TB: t}
	var test sync.WaitGroup
	test.Go(func() { lifecycletest.New(fatal, auth, auth) })
	test.Wait()
	assert.Contains(t, fatal.message, "added twice")
}
