package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"os/exec"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/stageline/stageline/test/causes/service/store"
)

// private is in statements and URLs, and must reach no log, series or page.
const private = "hunter2"

type server struct {
	client  *http.Client
	backend grpc_health_v1.HealthClient
	cache   sync.Mutex
	reads   int
}

func (s *server) get(ctx context.Context, path string, use func(io.Reader) error) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, *upstream+path, nil)
	if err != nil {
		return err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return err
	}
	return errors.Join(use(resp.Body), resp.Body.Close())
}

func discard(r io.Reader) error {
	_, err := io.Copy(io.Discard, r)
	return err
}

func (s *server) fetchPrices(ctx context.Context) error {
	return s.get(ctx, "/slow/"+private+"?key="+private, discard)
}

func (s *server) askBackend(ctx context.Context) error {
	_, err := s.backend.Check(ctx, &grpc_health_v1.HealthCheckRequest{Service: private})
	return err
}

// refreshCache returns as soon as it holds the lock.
func (s *server) refreshCache(context.Context) error {
	s.cache.Lock()
	time.AfterFunc(*slow, s.cache.Unlock)
	return nil
}

func (s *server) readCache(context.Context) error {
	s.cache.Lock()
	defer s.cache.Unlock()
	s.reads++
	return nil
}

func renderReport(context.Context) error {
	var sum [sha256.Size]byte
	for start := time.Now(); time.Since(start) < *slow; {
		sum = sha256.Sum256(sum[:])
	}
	return nil
}

func backOff(context.Context) error {
	time.Sleep(*slow)
	return nil
}

func awaitWorker(context.Context) error {
	<-time.After(*slow)
	return nil
}

func runConverter(context.Context) error {
	return exec.Command("sleep", strconv.FormatFloat(slow.Seconds(), 'f', 1, 64)).Run() //nolint:gosec // The argument is a number.
}

// leaveGoroutines returns at once. What it starts keeps its labels for ever, the
// goroutines of the connection that it opens included.
func (s *server) leaveGoroutines(ctx context.Context) error {
	go func() {
		for {
			_ = backOff(ctx)
		}
	}()
	return s.get(ctx, "/quick", discard)
}

// backOffBesideCall does not wait for its call, which covers four fifths of its time.
func (s *server) backOffBesideCall(ctx context.Context) error {
	go func() { _ = s.fetchPrices(context.WithoutCancel(ctx)) }()
	time.Sleep(*slow * 5 / 4)
	return nil
}

// renderWithOpenBody keeps the span of a quick call open, by not reading its body.
func (s *server) renderWithOpenBody(ctx context.Context) error {
	return s.get(ctx, "/quick", func(io.Reader) error { return renderReport(ctx) })
}

type pages struct{ db, small store.Store }

func (p *pages) listEntries(ctx context.Context) error {
	_, err := p.db.Entries(ctx)
	return err
}

func (p *pages) authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := p.db.Session(r.Context(), private, slow.Seconds()); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (p *pages) withoutContext(context.Context) error {
	_, err := p.db.Session(context.Background(), private, slow.Seconds())
	return err
}

// rows is how many queries of 5 ms make up a fault.
func rows() int { return int(*slow / (6 * time.Millisecond)) }

func (p *pages) listAuthors(ctx context.Context) error {
	for id := range rows() {
		if _, err := p.db.Author(ctx, id); err != nil {
			return err
		}
	}
	return nil
}

// countForEveryRow makes more calls than a record has room for.
func (p *pages) countForEveryRow(ctx context.Context) (err error) {
	for start := time.Now(); err == nil && time.Since(start) < *slow; {
		_, err = p.db.Session(ctx, private, 0.0001)
	}
	return err
}

func (p *pages) listEverything(ctx context.Context) error {
	for id := range rows() / 3 {
		_, author := p.db.Author(ctx, id)
		_, feed := p.db.Feed(ctx, id)
		_, tags := p.db.Tags(ctx, id)
		if err := errors.Join(author, feed, tags); err != nil {
			return err
		}
	}
	return nil
}

// twoQueries spends two fifths of its time in each of two functions.
func (p *pages) twoQueries(ctx context.Context) error {
	begin := time.Now()
	_, err := p.db.Session(ctx, private, slow.Seconds()*2/5)
	part := time.Since(begin)
	for id, start := 0, time.Now(); err == nil && time.Since(start) < part; id++ {
		_, err = p.db.Author(ctx, id)
	}
	for id, start := 0, time.Now(); err == nil && time.Since(start) < part/2; id++ {
		_, err = p.db.Feed(ctx, id)
	}
	return err
}

func (p *pages) inParallel(ctx context.Context) error {
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error {
		_, err := p.db.Session(ctx, private, slow.Seconds())
		return err
	})
	g.Go(func() error {
		time.Sleep(*slow / 2)
		return nil
	})
	return g.Wait()
}

func (p *pages) backOffInTransaction(ctx context.Context) error {
	return p.db.Transact(ctx, func() { _ = backOff(ctx) })
}

// holdConnection returns as soon as it has the small pool's only connection.
func (p *pages) holdConnection(ctx context.Context) error {
	held := make(chan error, 2)
	go func() {
		held <- p.small.Transact(context.WithoutCancel(ctx), func() {
			held <- nil
			time.Sleep(*slow)
		})
	}()
	return <-held
}

func (p *pages) needConnection(ctx context.Context) error {
	_, err := p.small.Feed(ctx, 1)
	return err
}
