// Package site holds the example's modules and its page. The server and the
// browser both build their Runner from it, so it imports neither net/http nor
// syscall/js.
package site

import (
	"context"
	"fmt"
	"html"
	"log/slog"

	"github.com/stageline/stageline/lifecycle"
)

// ReportPath is where browsers post their records.
const ReportPath = "/_stageline/report"

// stageRedraw follows the page actions of mode "after", to show what they loaded.
// An aborted run skips it, so late data never lands on a newer page.
const stageRedraw lifecycle.Stage = "redraw"

// Modules returns the application. cookies gives a Cookie header and draw puts
// the page on the screen: the two things that differ between the platforms.
func Modules(cookies func(context.Context) (string, error), draw func(context.Context) error) []lifecycle.Option {
	return []lifecycle.Option{
		lifecycle.Provide(cookieHeader, cookies),
		visitorModule,
		catalogModule,
		lifecycle.Module("screen",
			lifecycle.InsertAfter(lifecycle.StageAfterSPATransition, stageRedraw),
			lifecycle.On(stageRedraw, "draw", draw),
		),
		lifecycle.Module("journal",
			lifecycle.On(lifecycle.StageInit, "open", say("started")),
			lifecycle.On(lifecycle.StageAfterSPATransition, "page_view", say("page shown")),
			lifecycle.On(lifecycle.StageClose, "close", say("closed")),
		),
	}
}

func say(message string) func(context.Context) error {
	return func(ctx context.Context) error {
		slog.InfoContext(ctx, message)
		return nil
	}
}

// Render returns the inside of the page's main element.
func Render(ctx context.Context) (string, error) {
	name, err := visitor.Get(ctx)
	if err != nil {
		return "", err
	}
	title, err := content.Get(ctx)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf(`<h1>%s</h1><p id="greeting">Hello, %s.</p>`, html.EscapeString(title), html.EscapeString(name)), nil
}
