package httpline_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func TestClearFollowsTheResponse(t *testing.T) {
	logged := testkit.CaptureLog(t)
	var commandCtx, handlerCtx context.Context
	answered := make(chan struct{})
	s := newSite(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { handlerCtx = r.Context() }),
		lifecycle.On(user, "begin", func(ctx context.Context) error { commandCtx = ctx; return nil }),
		lifecycle.On(clearing, "commit", func(ctx context.Context) error {
			<-answered
			assert.Error(t, handlerCtx.Err(), "the handler's context ends with the request")
			assert.NoError(t, commandCtx.Err(), "a command's lasts for the run")
			assert.Equal(t, "/cart", httpline.Request(ctx).URL.Path)
			assert.ErrorIs(t, httpline.SetHeader(ctx, "Late", "1"), httpline.ErrHeaderSent)
			return errBoom
		}))
	assert.Equal(t, 200, testkit.Get(t, s.URL+"/cart").Status)
	close(answered)
	assert.True(t, s.Next(t).Failed())
	testkit.Eventually(t, "the log line", func() bool { return len(logged.Lines()) == 1 })
}

func TestPendingClearIsBoundedAndNeverDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cleared, answered atomic.Int32
		release := make(chan struct{})
		app := testkit.App(t,
			lifecycle.On(clearing, "audit", func(context.Context) error { <-release; time.Sleep(time.Second); cleared.Add(1); return nil }),
			lifecycle.On(lifecycle.StageClose, "close", func(context.Context) error { assert.EqualValues(t, 15, cleared.Load()); return nil }))
		h := httpline.Wrap(app, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/stream" {
				<-release
			}
		}), httpline.MaxPendingClear(3))

		var clients sync.WaitGroup
		for _, path := range slices.Concat(slices.Repeat([]string{"/stream"}, 10), slices.Repeat([]string{"/"}, 5)) {
			clients.Go(func() { record(h, path); answered.Add(1) })
			synctest.Wait()
		}
		assert.EqualValues(t, 3, answered.Load(), "streams take no room, and the fourth request waits")
		close(release)
		clients.Wait()
		require.NoError(t, app.Run(t.Context(), lifecycle.LineClose))
	})
}

func TestAValueThatTheHandlerAsksForLastsIntoClear(t *testing.T) {
	tx := lifecycle.NewToken[context.Context]("tx")
	answered := make(chan struct{})
	s := newSite(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = tx.Get(r.Context()) }),
		lifecycle.Provide(tx, func(ctx context.Context) (context.Context, error) {
			return ctx, lifecycle.Cleanup(ctx, func(context.Context) error { <-answered; return ctx.Err() })
		}))
	testkit.Get(t, s.URL)
	close(answered)
	assert.NoError(t, s.Next(t).CleanupErr)
}

func TestAValueThatOnErrorAsksForIsLive(t *testing.T) {
	conn := lifecycle.NewToken[context.Context]("connection")
	app := testkit.App(t, lifecycle.On(user, "load", testkit.Fail(errBoom)),
		lifecycle.Provide(conn, func(ctx context.Context) (context.Context, error) { return ctx, nil }))
	var held context.Context
	record(httpline.Wrap(app, say("page"), httpline.OnError(func(_ http.ResponseWriter, r *http.Request, _ error) {
		held, _ = conn.Get(r.Context())
		assert.NoError(t, held.Err())
	})), "/")
	assert.Error(t, held.Err(), "it ends with the run")
}

func TestATransactionLivesUntilClearThoughTheClientCloses(t *testing.T) {
	var transaction context.Context
	s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "16384")
		_, _ = w.Write(make([]byte, 16384))
		<-r.Context().Done()
	}),
		lifecycle.On(user, "begin", func(ctx context.Context) error { transaction = ctx; return nil }),
		lifecycle.On(clearing, "commit", func(context.Context) error { return transaction.Err() }))
	conn, err := net.Dial("tcp", s.Listener.Addr().String())
	require.NoError(t, err)
	_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	n, _ := io.Copy(io.Discard, resp.Body)
	_, _ = resp.Body.Close(), conn.Close()
	assert.EqualValues(t, 16384, n)
	assert.Equal(t, map[string]string{"begin": "ok", "handler": "ok", "commit": "ok"}, testkit.Outcomes(s.Next(t)))
}

func TestCloseWaitsForARequestThatTimeoutHandlerHasLeftBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var order []string
		note := func(name string) func(context.Context) error {
			return func(context.Context) error { order = append(order, name); return nil }
		}
		app := testkit.App(t, lifecycle.On(clearing, "audit", note("clear")), lifecycle.On(lifecycle.StageClose, "db", note("close")))
		slow := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { time.Sleep(700 * ms) })
		assert.Equal(t, 503, record(http.TimeoutHandler(httpline.Wrap(app, slow), 50*ms, ""), "/").Code)
		require.NoError(t, app.Run(t.Context(), lifecycle.LineClose))
		assert.Equal(t, []string{"clear", "close"}, order)
	})
}

func TestAStuckBacklogIsLoud(t *testing.T) {
	for _, limit := range []int{0, 2} {
		logged := testkit.CaptureLog(t)
		synctest.Test(t, func(t *testing.T) {
			release := make(chan struct{})
			records, observe := testkit.NewRecords()
			app := testkit.App(t, observe, lifecycle.On(clearing, "audit", func(context.Context) error { <-release; return nil }))
			require.NoError(t, app.Run(t.Context(), lifecycle.LineInit))
			records.Next(t)
			h, room := httpline.Wrap(app, say("page")), 4096
			if limit > 0 {
				h, room = httpline.Wrap(app, say("page"), httpline.MaxPendingClear(limit)), limit
			}
			for range room {
				require.Equal(t, 200, record(h, "/").Code)
			}
			ready := func() int { return record(httpline.Readiness(app), "/").Code }
			assert.Equal(t, 200, ready())

			answers := make(chan string, 2)
			for range 2 {
				go func() { w := record(h, "/"); answers <- fmt.Sprint(w.Code, " ", w.Header().Get("Retry-After")) }()
			}
			time.Sleep(999 * ms)
			assert.Empty(t, answers)
			time.Sleep(2 * ms)
			require.Len(t, logged.Lines(), 1)
			assert.Contains(t, logged.Lines()[0]["error"], fmt.Sprintf(`command "audit" in %d requests`, room))
			if limit == 0 {
				for range 2 {
					assert.Equal(t, "503 1", <-answers)
					rec := records.Next(t)
					assert.True(t, rec.Failed() && rec.ServerFault)
				}
				assert.Equal(t, 503, ready())
			} else {
				assert.Empty(t, answers, "a program that has set a limit keeps its waiting")
			}

			close(release)
			synctest.Wait()
			assert.Equal(t, 200, ready())
			if limit > 0 {
				assert.Equal(t, "200 ", <-answers)
			}
		})
	}
}
