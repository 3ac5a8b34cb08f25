// Package orders is a page as most services have them: a plain handler, with no
// stageline in it. Each of its switches makes it slow in another common way.
package orders

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/stageline/stageline/examples/shop/internal/fakedb"
)

const (
	orderCount = 40
	// slowBy is well past the default budget of half a second.
	slowBy = 900 * time.Millisecond
)

// Book is the orders of the shop's one customer.
type Book struct {
	// Inventory is the URL of the service that knows delivery times.
	Inventory string
	Client    *http.Client

	mu    sync.Mutex
	views int
}

// countView needs the lock for no time at all, but waits for whoever holds it.
func (b *Book) countView() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.views++
	return b.views
}

// startExport plays a background job that holds the lock for too long.
func (b *Book) startExport() {
	if b.mu.TryLock() { // or else an export is running already
		time.AfterFunc(slowBy, b.mu.Unlock)
	}
}

// receiptCode hashes for as long as it is told to, and at least once.
func receiptCode(effort time.Duration) string {
	sum := sha256.Sum256([]byte("receipt"))
	for began := time.Now(); time.Since(began) < effort; {
		for range 1000 {
			sum = sha256.Sum256(sum[:])
		}
	}
	return fmt.Sprintf("%X", sum[:4])
}

// deliveryDays asks another service, through a client that nothing instruments.
func (b *Book) deliveryDays(ctx context.Context, slow bool) (days int, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("%s/delivery?slow=%t", b.Inventory, slow), nil)
	if err != nil {
		return 0, err
	}
	resp, err := b.Client.Do(req)
	if err != nil {
		return 0, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("inventory answered %s", resp.Status)
	}
	err = json.NewDecoder(resp.Body).Decode(&days)
	return days, err
}

// countItems takes two statements or, one by one, another for each order.
func countItems(ctx context.Context, oneByOne bool) (items int, err error) {
	if _, err := fakedb.Query(ctx, "SELECT id FROM orders WHERE customer = 'c-1042'"); err != nil {
		return 0, err
	}
	if !oneByOne {
		n, err := fakedb.Query(ctx, "SELECT count(*) FROM items WHERE order_id BETWEEN 7000 AND 7039")
		return n * orderCount, err
	}
	for id := range orderCount {
		n, err := fakedb.Query(ctx, fmt.Sprintf("SELECT count(*) FROM items WHERE order_id = %d", 7000+id))
		if err != nil {
			return 0, err
		}
		items += n
	}
	return items, nil
}
