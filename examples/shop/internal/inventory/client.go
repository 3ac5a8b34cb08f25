package inventory

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"go.opentelemetry.io/otel/propagation"

	"github.com/stageline/stageline/examples/shop/internal/model"
	"github.com/stageline/stageline/lifecycle"
)

// Client is the shop's module that sets model.Stock from the service at base.
func Client(base string, propagator propagation.TextMapPropagator) lifecycle.Option {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	stock := func(ctx context.Context) error {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, base+"/stock/"+url.PathEscape(lifecycle.Param(ctx, "id")), nil)
		if err != nil {
			return err
		}
		// This is what makes the trace cross into the other service.
		propagator.Inject(ctx, propagation.HeaderCarrier(req.Header))
		resp, err := client.Do(req)
		if err != nil {
			return err
		}
		defer func() { _ = resp.Body.Close() }()
		if resp.StatusCode != http.StatusOK {
			return fmt.Errorf("inventory answered %s", resp.Status)
		}
		var n int
		if err := json.NewDecoder(resp.Body).Decode(&n); err != nil {
			return err
		}
		return model.Stock.Set(ctx, n)
	}
	return lifecycle.Module("inventory",
		lifecycle.Action("GET /products/{id}", "stock", stock, lifecycle.Optional(), lifecycle.Timeout(2*time.Second)),
		lifecycle.On(lifecycle.StageClose, "disconnect", func(context.Context) error {
			client.CloseIdleConnections()
			return nil
		}),
	)
}
