package lifecycle_test

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
)

func TestNewReportsEveryProblemWithItsPlace(t *testing.T) {
	token := lifecycle.NewToken[int]("db")
	one := func(context.Context) (int, error) { return 1, nil }
	cases := map[string]lifecycle.Option{
		`module "m", stage "clear", command "": the name is empty`: lifecycle.Module("m", lifecycle.On(clearing, "", testkit.Nothing)),
		`command "twice": added twice, first at lifecycle/wiring_test.go:`: lifecycle.Module("n",
			lifecycle.On(user, "twice", testkit.Nothing), lifecycle.On(user, "twice", testkit.Nothing)),
		`command "empty": the function is nil`:                  lifecycle.On(user, "empty", nil),
		`stage "resolve_usr_deps", command "typo": no line has`: lifecycle.On("resolve_usr_deps", "typo", testkit.Nothing),
		`stage "listen", command "removed": no line has`: lifecycle.Module("o",
			lifecycle.Define(lifecycle.LineInit, lifecycle.StageInit), lifecycle.On(lifecycle.StageListen, "removed", testkit.Nothing)),
		"has a control character":                   lifecycle.On(user, "a\nb", testkit.Nothing),
		"is not valid UTF-8":                        lifecycle.Module("\xff"),
		"is 257 bytes long, and the limit is 256":   lifecycle.On(user, strings.Repeat("x", 257), testkit.Nothing),
		"the timeout is 0s":                         lifecycle.On(user, "zero", testkit.Nothing, lifecycle.Timeout(0)),
		`budget of stage "nowhere": no line has`:    lifecycle.Budget("nowhere", ms),
		"it is 0s; make it positive":                lifecycle.Budget(start, 0),
		`no line "spa" has that stage`:              lifecycle.Budget(generate, ms, lifecycle.ForLine(lifecycle.LineSPA)),
		"it has another at":                         lifecycle.Module("p", lifecycle.Budget(page, ms), lifecycle.Budget(page, 2*ms)),
		`page "products": the path must start`:      lifecycle.Action("products", "bad", testkit.Nothing),
		`page "/{a}/{a}": the wildcard "a" appears`: lifecycle.Budget(user, ms, lifecycle.ForPage("/{a}/{a}")),
		`token "db" is provided twice`:              lifecycle.Module("q", lifecycle.Provide(token, one), lifecycle.Singleton(token, one)),
		"token or function is nil":                  lifecycle.Provide(token, nil),
		`line "a" has stage "x" twice`:              lifecycle.Define("a", "x", "x"),
		`line "b" has stages after "clear"`:         lifecycle.Define("b", clearing, "x"),
		`line "c" is already defined`:               lifecycle.Module("r", lifecycle.Define("c"), lifecycle.Define("c")),
		"is kept for what browsers report":          lifecycle.Define("browser:x"),
		`stage "y" is to go next to "nowhere"`:      lifecycle.InsertAfter("nowhere", "y"),
		"must stay last":                            lifecycle.InsertAfter(clearing, "z"),
		"already has stage":                         lifecycle.InsertAfter(start, generate),
		"an observer is nil":                        lifecycle.Observe(nil),
		`module "s", option 1 is nil`:               lifecycle.Module("s", nil),
	}
	var all []lifecycle.Option
	for want, opt := range cases {
		_, err := lifecycle.New(opt)
		require.ErrorContains(t, err, want)
		assert.Regexp(t, `^stageline: lifecycle/wiring_test.go:\d+: `, err.Error())
		all = append(all, opt)
	}
	_, err := lifecycle.New(all...)
	for want := range cases {
		assert.ErrorContains(t, err, want)
	}
}

func TestPlan(t *testing.T) {
	app := testkit.App(t,
		lifecycle.InsertAfter("resolve_page", "guard"),
		lifecycle.InsertAfter(user, "resolve_page"),
		lifecycle.InsertAfter(user, "resolve_page"),
		lifecycle.InsertBefore(lifecycle.StageClose, "drain"),
		lifecycle.InsertAfter(lifecycle.StageInit, "first"), lifecycle.InsertAfter(lifecycle.StageInit, "second"),
		lifecycle.Module("db", lifecycle.On(lifecycle.StageInit, "connect", testkit.Nothing, lifecycle.Timeout(time.Second))),
		lifecycle.Module("cache", lifecycle.Module("redis", lifecycle.On(lifecycle.StageInit, "connect", testkit.Nothing))),
		lifecycle.Action("/p/{id}", "product", testkit.Nothing, lifecycle.Optional()),
		lifecycle.Budget(user, 50*ms, lifecycle.ForLine(lifecycle.LineSPA)), lifecycle.Budget(user, 100*ms),
		lifecycle.Budget("guard", lifecycle.NoBudget),
	)
	app.Plan().Lines[0].Stages[0].Commands[0].Name = "a copy"
	assert.Equal(t, `init
  init
    db/connect, timeout 1s
    cache/redis/connect
  first
  second
  listen
customer
  customer_start (budget 500ms)
  resolve_user_deps (budget 100ms)
  resolve_page (budget 500ms)
  guard
  resolve_page_deps (budget 500ms)
    product, on /p/{id}, optional
  generate_page (budget 500ms)
  clear (budget 500ms)
spa
  resolve_user_deps (budget 50ms)
  resolve_page (budget 500ms)
  guard
  resolve_page_deps (budget 500ms)
  spa_transition (budget 500ms)
    product, on /p/{id}, optional
after_spa
  after_spa_transition (budget 500ms)
    product, on /p/{id}, optional
close
  drain
  close
`, app.Plan().String())
}

func TestRunRefusesWhatItCannotRun(t *testing.T) {
	app := testkit.App(t)
	require.ErrorContains(t, app.Run(t.Context(), "costumer"), `no line "costumer"; add it with Define, or use one of: init, customer`)
	require.ErrorContains(t, app.Run(t.Context(), lifecycle.LineCustomer, lifecycle.Page("products")), "neither a URL nor a path")
	require.ErrorContains(t, app.Run(t.Context(), lifecycle.LineCustomer, lifecycle.Page("/%zz")), "invalid URL escape")
}

func TestActionsRunForTheirPages(t *testing.T) {
	var mu sync.Mutex
	var ran []string
	note := func(name, param string) func(context.Context) error {
		return func(ctx context.Context) error {
			mu.Lock()
			defer mu.Unlock()
			ran = append(ran, name+"="+lifecycle.Param(ctx, param))
			return nil
		}
	}
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe,
		lifecycle.Action("/{$}", "home", note("home", "id")),
		lifecycle.Action("/products/{rest...}", "section", note("section", "rest")),
		lifecycle.Action("GET /products/{id}", "product", note("product", "id")),
		lifecycle.Action("admin.example/{id}/", "admin", note("admin", "id")),
		lifecycle.Action("/products/", "menu", note("menu", "id")),
		lifecycle.On(generate, "render", note("render", "id")),
	)
	for target, want := range map[string]struct {
		route string
		ran   []string
	}{
		"/?q=1":                          {"/{$}", []string{"home=", "render="}},
		"/products/a%2Fb":                {"/products/{id}", []string{"section=a/b", "product=a/b", "menu=", "render=a/b"}},
		"POST /products/7/x":             {"/products/{rest...}", []string{"section=7/x", "menu=", "render="}},
		"HEAD /x/../products/7":          {"/products/{id}", []string{"section=7", "product=7", "menu=", "render=7"}},
		"https://admin.example:8443/u/1": {"/{id}/", []string{"admin=u", "render=u"}},
		"/elsewhere":                     {"", []string{"render="}},
	} {
		ran = nil
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer, lifecycle.Page(target)))
		assert.ElementsMatch(t, want.ran, ran, target)
		assert.Equal(t, want.route, records.Next(t).Route, target)
	}
	assert.Empty(t, lifecycle.Param(t.Context(), "id"))
}

func TestTheNarrowestBudgetWins(t *testing.T) {
	records, observe := testkit.NewRecords()
	app := testkit.App(t, observe, lifecycle.On(generate, "render", testkit.Nothing),
		lifecycle.Budget(generate, lifecycle.NoBudget, lifecycle.ForPage("/export/poll")),
		lifecycle.Budget(generate, time.Minute, lifecycle.ForPage("/export/")),
		lifecycle.Budget(generate, 100*ms),
	)
	for target, want := range map[string]time.Duration{"/": 100 * ms, "/export/all": time.Minute, "/export/poll": 0} {
		require.NoError(t, app.Run(t.Context(), lifecycle.LineCustomer, lifecycle.Page(target)))
		assert.Equal(t, want, records.Next(t).Stages[0].Budget, target)
	}
}
