// Package traffic plays a few visitors, so that there is something to look at.
package traffic

import (
	"context"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"
)

const (
	interval = 200 * time.Millisecond
	// maxWaiting keeps a stuck shop from collecting visitors without end.
	maxWaiting = 50
)

var paths = []string{
	"/", "/", "/", "/", "/", "/", "/products/1", "/products/2", "/products/3", "/products/4",
	"/products/5", "/products/6", "/products/1", "/p/2", "/products/404", "/orders",
}

// Send requests pages of the shop at base, five a second, until ctx ends.
func Send(ctx context.Context, base string) {
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	var visitors sync.WaitGroup
	defer visitors.Wait()
	waiting := make(chan struct{}, maxWaiting)
	for tick := time.Tick(interval); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		select {
		case waiting <- struct{}{}:
			visitors.Go(func() {
				defer func() { <-waiting }()
				visit(ctx, client, base+paths[rand.IntN(len(paths))]) //nolint:gosec // Any page will do.
			})
		default:
		}
	}
}

// visit ignores errors: the shop's own telemetry is where they are meant to show.
func visit(ctx context.Context, client *http.Client, url string) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return
	}
	if resp, err := client.Do(req); err == nil {
		_, _ = io.Copy(io.Discard, resp.Body)
		_ = resp.Body.Close()
	}
}
