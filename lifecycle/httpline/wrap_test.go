package httpline_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestMain(m *testing.M) {
	testkit.SeedProperties()
	goleak.VerifyTestMain(m)
}

const (
	user     = lifecycle.StageResolveUserDeps
	page     = lifecycle.StageResolvePageDeps
	generate = lifecycle.StageGeneratePage
	clearing = lifecycle.StageClear

	ms = time.Millisecond
)

var (
	errBoom = errors.New("boom")
	timed   = httpline.ServerTiming(testkit.Everyone)
)

func say(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
}

func answer(status int) func(context.Context) error {
	return testkit.Fail(httpline.Respond(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })))
}

// site is a wrapped handler on a real server.
type site struct {
	*httptest.Server
	testkit.Records
	errorLog testkit.Buffer
}

func newSite(t *testing.T, next http.Handler, opts ...lifecycle.Option) *site {
	t.Helper()
	return newSiteWith(t, func(app *lifecycle.Runner) http.Handler { return httpline.Wrap(app, next, timed) }, opts...)
}

func newSiteWith(t *testing.T, wrap func(*lifecycle.Runner) http.Handler, opts ...lifecycle.Option) *site {
	t.Helper()
	records, observe := testkit.NewRecords()
	s := &site{Records: records, Server: httptest.NewUnstartedServer(wrap(testkit.App(t, append(opts, observe)...)))}
	s.Config.ErrorLog = log.New(&s.errorLog, "", 0)
	s.Start()
	t.Cleanup(s.Close)
	return s
}

func (s *site) try(ctx context.Context, path string) (testkit.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.URL+path, nil)
	if err != nil {
		return testkit.Response{}, err
	}
	return testkit.Try(s.Client(), req)
}

func record(h http.Handler, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, target, nil))
	return w
}

func TestAFailedCommandKeepsTheHandlerFromRunning(t *testing.T) {
	for outcome, c := range map[string]struct {
		command lifecycle.Option
		status  int
	}{
		"error":   {lifecycle.On(user, "check", testkit.Fail(errBoom)), 500},
		"panic":   {lifecycle.On(generate, "check", func(context.Context) error { panic(errBoom) }), 500},
		"timeout": {lifecycle.On(user, "check", func(ctx context.Context) error { <-ctx.Done(); return nil }, lifecycle.Timeout(ms)), 504},
		"canceled": {lifecycle.On(user, "check", func(ctx context.Context) error {
			lifecycle.Current(ctx).Abort(errBoom)
			return ctx.Err()
		}), 500},
	} {
		t.Run(outcome, func(t *testing.T) {
			logged := testkit.CaptureLog(t)
			s := newSite(t, say("secret"), c.command, lifecycle.On(clearing, "audit", testkit.Nothing))
			resp := testkit.Get(t, s.URL)
			assert.Equal(t, c.status, resp.Status)
			assert.Equal(t, http.StatusText(c.status)+"\n", resp.Body)
			assert.Contains(t, testkit.ServerTiming(t, resp.Header).Names(), "total")

			rec := s.Next(t)
			assert.Equal(t, map[string]string{"check": outcome, "audit": "ok"}, testkit.Outcomes(rec))
			assert.Equal(t, c.status, rec.HTTP.Status)
			require.Len(t, logged.Lines(), 1)
			assert.Equal(t, "check", logged.Lines()[0]["command"])
			assert.Empty(t, s.errorLog.String())
		})
	}
}

func TestOnError(t *testing.T) {
	logged := testkit.CaptureLog(t)
	lang := lifecycle.NewToken[string]("language")
	app := testkit.App(t, lifecycle.On(user, "lang", func(ctx context.Context) error { return lang.Set(ctx, "de") }),
		lifecycle.On(page, "fail", testkit.Fail(errBoom)))
	h := httpline.Wrap(app, say("page"), httpline.OnError(func(w http.ResponseWriter, r *http.Request, err error) {
		assert.ErrorIs(t, err, errBoom)
		assert.NoError(t, r.Context().Err())
		if r.URL.Path == "/teapot" {
			w.WriteHeader(http.StatusTeapot)
		}
		if name, _ := lang.Get(r.Context()); r.URL.Path != "/silent" {
			_, _ = io.WriteString(w, name)
		}
	}))
	for path, want := range map[string]string{"/teapot": "418 de", "/body": "500 de", "/silent": "500 "} {
		w := record(h, path)
		assert.Equal(t, want, fmt.Sprint(w.Code, " ", w.Body))
	}
	assert.Empty(t, logged.Lines())
}

func TestWithoutAHandler(t *testing.T) {
	s := newSite(t, nil, lifecycle.Action("/hi/{name}", "load", testkit.Nothing), lifecycle.On(generate, "render", func(ctx context.Context) error {
		if name := lifecycle.Param(ctx, "name"); name != "" {
			return httpline.Respond(say("hi " + name))
		}
		return nil
	}))
	assert.Equal(t, "hi ada", testkit.Get(t, s.URL+"/hi/ada").Body)
	assert.Equal(t, "/hi/{name}", s.Next(t).Route)
	assert.Equal(t, 404, testkit.Get(t, s.URL).Status)
	assert.Equal(t, map[string]string{"render": "ok"}, testkit.Outcomes(s.Next(t)))
}

func TestAHandlersPanicGoesOnUnchanged(t *testing.T) {
	logged := testkit.CaptureLog(t)
	s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Has("write") {
			_, _ = io.WriteString(w, "half")
			w.(http.Flusher).Flush()
		}
		switch r.URL.Path {
		case "/panic":
			panic(errBoom)
		case "/abort":
			panic(http.ErrAbortHandler)
		case "/exit":
			runtime.Goexit()
		}
	}), lifecycle.On(clearing, "audit", testkit.Nothing))

	for _, c := range []struct {
		path, outcome string
		status        int
	}{{"/abort?write", "error", 200}, {"/exit", "panic", 500}, {"/panic", "panic", 500}, {"/panic?write", "panic", 200}} {
		if c.path == "/panic" {
			assert.Empty(t, s.errorLog.String())
		}
		_, err := s.try(t.Context(), c.path)
		require.Error(t, err, c.path)
		rec := s.Next(t)
		assert.Equal(t, map[string]string{"handler": c.outcome, "audit": "ok"}, testkit.Outcomes(rec), c.path)
		assert.Equal(t, c.status, rec.HTTP.Status, c.path)
	}
	assert.Empty(t, s.Records, "one record each")
	assert.Regexp(t, `(?s)panic serving [^ ]+ boom\n.*wrap_test.go`, s.errorLog.String())
	assert.Empty(t, logged.Lines(), "the server has logged it")
	assert.Equal(t, 200, testkit.Get(t, s.URL).Status)
}

func TestAClientThatLeavesIsNoFailure(t *testing.T) {
	logged := testkit.CaptureLog(t)
	for _, stage := range []lifecycle.Stage{lifecycle.StageCustomerStart, user, page, generate, "handler"} {
		ctx, leave := context.WithCancel(t.Context())
		wait := func(ctx context.Context) error { leave(); return testkit.Hang(ctx) }
		opts := []lifecycle.Option{lifecycle.On(clearing, "audit", func(ctx context.Context) error { return ctx.Err() })}
		if stage != "handler" {
			opts = append(opts, lifecycle.On(stage, "wait", wait))
		}
		s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.EqualValues(t, "handler", stage)
			http.Error(w, wait(r.Context()).Error(), http.StatusInternalServerError)
		}), opts...)
		_, err := s.try(ctx, "/")
		require.Error(t, err)
		rec := s.Next(t)
		assert.Equal(t, lifecycle.OutcomeCanceled, rec.Outcome, stage)
		assert.Equal(t, 499, rec.HTTP.Status, stage)
		assert.Equal(t, "ok", testkit.Outcomes(rec)["audit"], stage)
	}
	assert.Empty(t, logged.Lines())
}

func TestARequestThatIsAlreadyOver(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	serve := func(opts ...lifecycle.Option) string {
		w := httptest.NewRecorder()
		httpline.Wrap(testkit.App(t, opts...), say("page")).ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
		return fmt.Sprint(w.Code, " ", w.Body)
	}
	assert.Equal(t, "200 page", serve(), "as it would be unwrapped")
	assert.Equal(t, "200 page", serve(lifecycle.On(user, "check", testkit.Nothing)), "the end of the context skips nothing by itself")
	assert.Equal(t, "499 ", serve(lifecycle.On(user, "check", testkit.Hang)), "the check gave up, so the handler is skipped")
}

func TestAServerSideDeadlineIsATimeout(t *testing.T) {
	testkit.CaptureLog(t)
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		w := httptest.NewRecorder()
		httpline.Wrap(testkit.App(t, lifecycle.On(user, "wait", func(ctx context.Context) error {
			deadline, _ := ctx.Deadline()
			assert.Equal(t, time.Second, time.Until(deadline))
			return testkit.Hang(ctx)
		})), say("page")).ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
		assert.Equal(t, 504, w.Code)
	})
}

func TestConcurrentRequestsNeverMeet(t *testing.T) {
	const n = 1000
	set, built := lifecycle.NewToken[string]("set"), lifecycle.NewToken[string]("built")
	check := func(ctx context.Context) error {
		a, _ := set.Get(ctx)
		b, _ := built.Get(ctx)
		if want := httpline.Request(ctx).URL.Path; a != want || b != want {
			t.Errorf("request %s saw %s and %s", want, a, b)
		}
		return nil
	}
	var inside, stragglers sync.WaitGroup
	inside.Add(n)
	over := make(chan struct{})
	s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		stragglers.Go(func() {
			<-over
			_ = lifecycle.Step(r.Context(), "late", check)
			lifecycle.Current(r.Context()).Abort(errBoom)
		})
		inside.Done()
		inside.Wait()
		r.Header.Set("Mine", "1")
		v, _ := built.Get(r.Context())
		_, _ = io.WriteString(w, v)
	}),
		lifecycle.Provide(built, set.Get),
		lifecycle.On(user, "set", func(ctx context.Context) error { return set.Set(ctx, httpline.Request(ctx).URL.Path) }),
		lifecycle.On(page, "a", check), lifecycle.On(page, "b", check), lifecycle.On(clearing, "c", check))

	var clients sync.WaitGroup
	for i := range n {
		clients.Go(func() {
			resp, err := s.try(t.Context(), fmt.Sprint("/", i))
			assert.NoError(t, err)
			assert.Equal(t, fmt.Sprint("/", i), resp.Body)
		})
	}
	clients.Wait()
	close(over)
	stragglers.Wait()
	for range n {
		assert.NoError(t, s.Next(t).Err)
	}
}

func TestHeadersFromParallelCommands(t *testing.T) {
	var opts []lifecycle.Option
	for i := range 16 {
		name := fmt.Sprint("c", i)
		opts = append(opts, lifecycle.On(user, name, func(ctx context.Context) error {
			return errors.Join(httpline.SetHeader(ctx, "X-"+name, "1"), httpline.AddHeader(ctx, "Vary", name),
				httpline.SetCookie(ctx, &http.Cookie{Name: name, Value: "v"}))
		}))
	}
	resp := testkit.Get(t, newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		w.Header().Set("X-c0", "the handler's")
		assert.NoError(t, httpline.SetHeader(ctx, "X-Late", "1"))
		assert.ErrorContains(t, httpline.SetHeader(ctx, "a b", "1"), "not a header's name")
		assert.ErrorContains(t, httpline.SetHeader(ctx, "A", "\x00"), "control character")
		assert.ErrorContains(t, httpline.SetCookie(ctx, &http.Cookie{Name: "a b"}), "invalid Cookie.Name")
	}), opts...).URL)
	assert.Len(t, resp.Header["Set-Cookie"], 16)
	assert.Len(t, resp.Header["Vary"], 16)
	assert.Equal(t, []string{"the handler's", "1", "1"}, []string{resp.Header.Get("X-c0"), resp.Header.Get("X-c15"), resp.Header.Get("X-Late")})

	require.ErrorIs(t, httpline.SetHeader(t.Context(), "A", "1"), httpline.ErrNoRequest)
	assert.Nil(t, httpline.Request(t.Context()))
}

func TestSkipAndChooseLine(t *testing.T) {
	logged := testkit.CaptureLog(t)
	s := newSiteWith(t, func(app *lifecycle.Runner) http.Handler {
		return httpline.Middleware(app, timed,
			httpline.Skip(func(r *http.Request) bool { return r.URL.Path == "/healthz" }),
			httpline.ChooseLine(func(r *http.Request) lifecycle.Line { return lifecycle.Line(r.URL.Path[1:]) }))(say("page"))
	}, lifecycle.Define("api", "token", clearing), lifecycle.On("token", "key", testkit.Nothing), lifecycle.On(user, "session", testkit.Nothing))

	assert.Empty(t, testkit.Get(t, s.URL+"/healthz").Header["Server-Timing"])
	assert.Equal(t, "page", testkit.Get(t, s.URL+"/api").Body)
	assert.Equal(t, map[string]string{"key": "ok", "handler": "ok"}, testkit.Outcomes(s.Next(t)))
	testkit.Get(t, s.URL)
	assert.Equal(t, map[string]string{"session": "ok", "handler": "ok"}, testkit.Outcomes(s.Next(t)))
	assert.Equal(t, 500, testkit.Get(t, s.URL+"/typo").Status)
	assert.Equal(t, 500, testkit.Get(t, s.URL+"/close").Status)
	assert.Contains(t, logged.Lines()[0]["error"], `there is no line "typo"`)
}

func TestAHandlerSeesItsRequestEndAtOnce(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	httpline.Wrap(testkit.App(t, lifecycle.On(user, "a", testkit.Nothing)), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		child, stop := context.WithCancel(r.Context())
		defer stop()
		cancel(errBoom)
		assert.Equal(t, errBoom, context.Cause(child))
	})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
}

func TestHeadersSurviveAProxysInterimResponse(t *testing.T) {
	backend, _ := url.Parse(testkit.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Set("Vary", "theirs")
	})))
	resp := testkit.Get(t, newSite(t, httputil.NewSingleHostReverseProxy(backend), lifecycle.On(user, "a", func(ctx context.Context) error {
		return errors.Join(httpline.SetHeader(ctx, "X-Frame-Options", "DENY"), httpline.AddHeader(ctx, "Vary", "ours"))
	})).URL)
	assert.Equal(t, "DENY", resp.Header.Get("X-Frame-Options"))
	assert.Equal(t, []string{"theirs", "ours"}, resp.Header["Vary"])
}
