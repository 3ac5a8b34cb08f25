package httpline_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func echo(w http.ResponseWriter, r *http.Request) {
	n, err := io.Copy(io.Discard, r.Body)
	_, _ = fmt.Fprint(w, n, " ", err)
}

func TestCommandsReadAFormAndTheHandlerGetsTheWholeBody(t *testing.T) {
	read := func(ctx context.Context) error {
		r := httpline.Request(ctx)
		assert.Equal(t, "secret 2", r.FormValue("csrf")+" "+r.FormValue("q"))
		r.Header.Set("Content-Type", "changed")
		return nil
	}
	s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		assert.NotEqual(t, "changed", r.Header.Get("Content-Type"))
		_, _ = w.Write(body)
	}), lifecycle.On(user, "a", read), lifecycle.On(user, "b", read), lifecycle.On(clearing, "c", read))

	var parts bytes.Buffer
	form := multipart.NewWriter(&parts)
	require.NoError(t, errors.Join(form.WriteField("csrf", "secret"), form.Close()))
	for kind, body := range map[string]string{
		"application/x-www-form-urlencoded": "csrf=secret&pad=" + strings.Repeat("x", 100_000),
		form.FormDataContentType():          parts.String(),
	} {
		resp := testkit.Do(t, s.Client(), http.MethodPost, s.URL+"?q=2", strings.NewReader(body), "Content-Type", kind)
		assert.Equal(t, body, resp.Body)
		s.Next(t)
	}
}

func TestClearSeesTheFormThatTheHandlerRead(t *testing.T) {
	s := newSite(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { r.FormValue("item") }),
		lifecycle.On(clearing, "audit", func(ctx context.Context) error {
			assert.Equal(t, "7", httpline.Request(ctx).FormValue("item"))
			_, err := io.ReadAll(httpline.Request(ctx).Body)
			assert.ErrorContains(t, err, "the handler has taken")
			return nil
		}))
	testkit.Do(t, s.Client(), http.MethodPost, s.URL, strings.NewReader("item=7"), "Content-Type", "application/x-www-form-urlencoded")
	assert.Equal(t, "ok", testkit.Outcomes(s.Next(t))["audit"])
}

func TestACommandsShareOfTheBodyIsBounded(t *testing.T) {
	const limit = 10 << 20
	for _, size := range []int{limit, limit + 1000} {
		h := httpline.Wrap(testkit.App(t, lifecycle.On(user, "read", func(ctx context.Context) error {
			n, err := io.Copy(io.Discard, httpline.Request(ctx).Body)
			assert.EqualValues(t, limit, n)
			assert.Equal(t, size > limit, err != nil, err)
			return nil
		})), http.HandlerFunc(echo))
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(make([]byte, size))))
		assert.Equal(t, fmt.Sprint(size, " <nil>"), w.Body.String())
	}
}

func TestAnOuterBodyLimitStillLiftsTheFormLimit(t *testing.T) {
	var got string
	h := http.MaxBytesHandler(httpline.Wrap(testkit.App(t, lifecycle.On(user, "a", testkit.Nothing)),
		http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { got = r.PostFormValue("a") })), 20<<20)
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader("a="+strings.Repeat("x", 10<<20)))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	h.ServeHTTP(httptest.NewRecorder(), r)
	assert.Equal(t, 10<<20, len(got)) //nolint:testifylint // Len would print it all.
}

func TestMaxBytesReaderStillAnswers413(t *testing.T) {
	s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Body = http.MaxBytesReader(w, r.Body, 10)
		_, err := io.ReadAll(r.Body)
		if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
		}
	}), lifecycle.On(user, "a", testkit.Nothing))
	conn, err := net.Dial("tcp", s.Listener.Addr().String())
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	// The rest of the body never comes.
	_, _ = io.WriteString(conn, "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 1000\r\n\r\n"+strings.Repeat("x", 100))
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	assert.Equal(t, 413, resp.StatusCode)
	assert.True(t, resp.Close)
}

// docs/guarantees.md lists this difference.
func TestA413ClosesTheConnectionOfALimitedBodyEvenUnderItsLimit(t *testing.T) {
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/limited" {
			r.Body = http.MaxBytesReader(w, r.Body, 10)
		}
		w.WriteHeader(http.StatusRequestEntityTooLarge)
	})
	closes := func(url string) bool {
		resp, err := http.Post(url, "text/plain", strings.NewReader("short"))
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		assert.Equal(t, 413, resp.StatusCode)
		return resp.Close
	}
	wrapped := newSite(t, h).URL
	assert.False(t, closes(testkit.Serve(t, h)+"/limited"))
	assert.True(t, closes(wrapped+"/limited"))
	assert.False(t, closes(wrapped+"/unlimited"))
}

func TestUploadsLeaveNoTemporaryFiles(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	files := func() int {
		entries, _ := os.ReadDir(dir)
		return len(entries)
	}
	s := newSite(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, r.ParseMultipartForm(1))
		assert.Equal(t, 2, files())
	}), lifecycle.On(user, "peek", func(ctx context.Context) error { return httpline.Request(ctx).ParseMultipartForm(1) }))

	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, _ := form.CreateFormFile("f", "f.txt")
	_, _ = file.Write(make([]byte, 5000))
	require.NoError(t, form.Close())
	assert.Equal(t, 200, testkit.Do(t, s.Client(), http.MethodPost, s.URL, &body, "Content-Type", form.FormDataContentType()).Status)
	testkit.Eventually(t, "the files to go", func() bool { return files() == 0 })
}

// raw sends bytes as they are, and returns all that comes back.
func raw(t *testing.T, addr net.Addr, request string) string {
	t.Helper()
	conn, err := net.Dial("tcp", addr.String())
	require.NoError(t, err)
	defer func() { _ = conn.Close() }()
	_, err = io.WriteString(conn, request)
	require.NoError(t, err)
	reply, err := io.ReadAll(conn)
	require.NoError(t, err)
	return string(reply)
}

func TestWhatTheServerDoesWithARequestStillHappens(t *testing.T) {
	for _, opts := range [][]lifecycle.Option{nil, {lifecycle.On(user, "a", testkit.Nothing)}} {
		s := newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/read" {
				_, _ = io.Copy(io.Discard, r.Body)
			}
			_, _ = fmt.Fprintf(w, "no body: %v, sum: %s", r.Body == http.NoBody, r.Trailer.Get("Sum"))
		}), opts...)
		const head = " HTTP/1.1\r\nHost: x\r\nConnection: close\r\n"
		assert.Contains(t, raw(t, s.Listener.Addr(), "GET /"+head+"\r\n"), "no body: true")
		assert.Contains(t, raw(t, s.Listener.Addr(), "POST /read"+head+"Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nSum: 9\r\n\r\n"), "sum: 9")
		assert.Contains(t, raw(t, s.Listener.Addr(), "POST /read"+head+"Expect: 100-continue\r\nContent-Length: 1\r\n\r\nx"), "100 Continue")
		assert.NotContains(t, raw(t, s.Listener.Addr(), "POST /"+head+"Expect: 100-continue\r\nContent-Length: 1\r\n\r\nx"), "100 Continue")
	}
}
