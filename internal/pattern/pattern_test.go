package pattern_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/pattern"
)

var wildcard = regexp.MustCompile(`/\{([^}.$]+)`)

// FuzzPattern holds the matcher against the real ServeMux.
func FuzzPattern(f *testing.F) {
	for _, p := range []string{
		"/", "/{$}", "/a/", "GET /a/{x}", "POST /a/{x}/{$}", "/a/{x...}", "shop.example/a/b", "/a%20b", "/{x}/{y}",
		"", "a", "/{", "/{x}y", "/{x...}/a", "/{$}/a", "/{x}/{x}", "/{1}", "/{}", "{x}/", "G(T /", "GET /a/../b",
	} {
		for _, path := range []string{"/", "/a", "/a/", "/a/b", "/a/b/", "/a/b%2Fc/d", "/a%20b", "/%ff/é"} {
			f.Add(p, "GET", path)
			f.Add(p, "HEAD", path)
		}
	}
	f.Fuzz(func(t *testing.T, text, method, path string) {
		ours, err := pattern.Parse(text)
		var matched *http.Request
		mux := http.NewServeMux()
		accepted := func() (ok bool) {
			defer func() { ok = recover() == nil }()
			mux.HandleFunc(text, func(_ http.ResponseWriter, r *http.Request) { matched = r })
			return true
		}()
		if err != nil {
			require.True(t, !accepted || strings.Contains(err.Error(), "can never match"), "refused %q: %v", text, err)
			return
		}
		require.True(t, accepted, "ServeMux refuses %q", text)

		u, err := url.ParseRequestURI(path)
		if err != nil {
			return
		}
		page := pattern.NewPage(method, "shop.example:80", u)
		got := ours.Match(page)
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, &http.Request{Method: method, Host: "shop.example:80", URL: u})
		// ServeMux takes a segment that is just an escaped slash for a trailing slash.
		slash := strings.Contains(strings.ToLower(u.EscapedPath()+text), "/%2f")
		if w.Code == http.StatusTemporaryRedirect || method == http.MethodConnect || slash {
			return
		}
		require.Equal(t, matched != nil, got, "%q on %s %s", text, method, path)
		for _, m := range wildcard.FindAllStringSubmatch(ours.Route(), -1) {
			if got {
				value, _ := ours.Value(page, m[1])
				require.Equal(t, matched.PathValue(m[1]), value)
			}
		}
	})
}
