package browser_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

// viewerMarkup is text that would show as an element, and that has no place to wrap.
var viewerMarkup = `<mark id="injected">` + strings.Repeat("W", 200)

func viewerAwkwardHandler(_ http.ResponseWriter, r *http.Request) {
	ctx, span := r.Context(), trace.SpanFromContext(r.Context())
	httpline.SetRoute(ctx, "/"+viewerMarkup)
	span.SetAttributes(attribute.String(viewerMarkup, viewerMarkup))
	span.AddEvent("cache missed")
	_, _ = io.Copy(io.Discard, r.Body)
	_ = lifecycle.Cleanup(ctx, func(context.Context) error { return errors.New(viewerMarkup) })
	_ = lifecycle.Step(ctx, "load", func(ctx context.Context) error {
		return lifecycle.Step(ctx, viewerMarkup, func(ctx context.Context) error {
			statement := "SELECT " + strings.Repeat("entries.published_at, ", 9) + "feeds.id FROM entries WHERE secret = 'MARKER'"
			_, call := span.TracerProvider().Tracer("db").Start(ctx, "query", trace.WithSpanKind(trace.SpanKindClient),
				trace.WithAttributes(attribute.String("db.query.text", statement)))
			defer call.End()
			time.Sleep(800 * time.Millisecond)
			return nil
		})
	})
}

// viewerSlowBody keeps the server waiting for its client.
type viewerSlowBody struct{}

func (viewerSlowBody) Read([]byte) (int, error) { time.Sleep(400 * time.Millisecond); return 0, io.EOF }

func TestViewerKeepsAwkwardTextInItsPlace(t *testing.T) {
	testkit.CaptureLog(t)
	service, err := stageline.Start(t.Context(), stageline.WithoutListener(), stageline.ExporterOptions(exporters.WithoutGlobals()))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, service.Shutdown(context.Background())) })
	site := testkit.Serve(t, service.Wrap(http.HandlerFunc(viewerAwkwardHandler)))
	tab := viewerOpen(t, testkit.Serve(t, service.Handler()))
	testkit.Do(t, http.DefaultClient, http.MethodPut, site+"/%3Cmark%3E"+strings.Repeat("W", 300), io.MultiReader(strings.NewReader("x"), viewerSlowBody{}))

	check := func(name string) {
		require.Zero(t, viewerEval[float64](tab, `document.querySelectorAll("mark").length`))
		require.NotContains(t, viewerEval[string](tab, `document.documentElement.outerHTML`), "MARKER")
		tab.inspect(name)
	}
	tab.visit("/debug/lifecycle/?live")
	tab.expect("#causes", "SELECT entries.published_at")
	tab.visit("/debug/lifecycle/")
	check("awkward-overview")
	tab.follow("#routes a")
	tab.expect("h1", viewerMarkup)
	check("awkward-route")
	tab.follow("#causes a")
	tab.expect(".annotations", viewerMarkup)
	tab.expect(".row.cleanups .error", viewerMarkup)
	tab.expect("[data-reason=budget] .culprit", "SELECT entries.published_at")
	tab.expect(".row.command:has(.bar.client) .tag", "client")
	check("awkward-run")
}
