package stageline_test

import (
	"context"
	"errors"
	"log"
	"net/http"
	"time"

	"github.com/stageline/stageline"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

func ExampleListenAndServe() {
	mux := http.NewServeMux()

	err := stageline.ListenAndServe("127.0.0.1:8080", mux,
		stageline.Modules(lifecycle.Budget(lifecycle.StageGeneratePage, 200*time.Millisecond)),
		stageline.ServeOptions(httpline.ShutdownDelay(2*time.Second)),
	)
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleStart() {
	serve := func(ctx context.Context, mux http.Handler) error {
		service, err := stageline.Start(ctx)
		if err != nil {
			return err
		}
		srv := &http.Server{Addr: "127.0.0.1:8080", Handler: service.Wrap(mux), ReadHeaderTimeout: time.Minute}
		err = httpline.Serve(ctx, service.Runner(), srv) // or serve it in your own way
		return errors.Join(err, service.Shutdown(ctx))
	}
	if err := serve(context.Background(), http.NewServeMux()); err != nil {
		log.Fatal(err)
	}
}
