package site

import (
	"context"
	"strings"

	"github.com/stageline/stageline/lifecycle"
)

var (
	cookieHeader = lifecycle.NewToken[string]("cookie header")
	visitor      = lifecycle.NewToken[string]("visitor")
)

var visitorModule = lifecycle.Module("visitor",
	lifecycle.On(lifecycle.StageResolveUserDeps, "read_cookie", readCookie),
)

// readCookie is the same code for a request, a page load and a navigation.
func readCookie(ctx context.Context) error {
	header, err := cookieHeader.Get(ctx)
	if err != nil {
		return err
	}
	for cookie := range strings.SplitSeq(header, ";") {
		if name, ok := strings.CutPrefix(strings.TrimSpace(cookie), "visitor="); ok && name != "" {
			return visitor.Set(ctx, name)
		}
	}
	return visitor.Set(ctx, "stranger")
}
