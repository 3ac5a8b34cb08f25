// Package inventory is the second service, and the shop's module that calls it.
package inventory

import (
	"context"
	"encoding/json"
	"hash/crc32"
	"net/http"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/faults"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

const deliveryDays = 2

// Service is an application made of modules alone: it has no handler to wrap.
func Service() lifecycle.Option {
	count := lifecycle.NewToken[int]("count")
	return lifecycle.Module("warehouse",
		lifecycle.Action("GET /stock/{id}", "count", func(ctx context.Context) error {
			if err := faults.Pause(ctx, 5*time.Millisecond); err != nil {
				return err
			}
			return count.Set(ctx, int(crc32.ChecksumIEEE([]byte(lifecycle.Param(ctx, "id")))%40)+1)
		}),
		lifecycle.Action("GET /delivery", "estimate", func(ctx context.Context) error {
			took := 5 * time.Millisecond
			if httpline.Request(ctx).URL.Query().Get("slow") == "true" {
				took = 850 * time.Millisecond
			}
			if err := faults.Pause(ctx, took); err != nil {
				return err
			}
			return count.Set(ctx, deliveryDays)
		}),
		lifecycle.On(lifecycle.StageGeneratePage, "answer", func(ctx context.Context) error {
			n, err := count.Get(ctx)
			if err != nil {
				return httpline.Respond(http.NotFoundHandler())
			}
			return httpline.Respond(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				_ = json.NewEncoder(w).Encode(n)
			}))
		}),
	)
}
