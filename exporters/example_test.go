package exporters_test

import (
	"context"
	"log"
	"log/slog"
	"net/http"
	"os"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func Example() {
	ctx := context.Background()

	tel, err := exporters.Setup(ctx, exporters.ServiceName("shop"))
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = tel.Shutdown(ctx) }()

	logger := slog.New(exporters.LogHandler(slog.NewJSONHandler(os.Stderr, nil)))

	app, err := lifecycle.New(
		lifecycle.Observe(tel),
		lifecycle.On(lifecycle.StageResolveUserDeps, "session", func(ctx context.Context) error {
			logger.InfoContext(ctx, "loading") // with trace_id, stage and command
			return nil
		}),
	)
	if err != nil {
		log.Print(err)
		return
	}

	mux := http.NewServeMux()
	mux.Handle("/", httpline.Wrap(app, http.NotFoundHandler()))
	mux.Handle("/metrics", tel.MetricsHandler())
}
