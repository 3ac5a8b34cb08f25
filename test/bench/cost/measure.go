//go:build unix

package main

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// queueSize is stageline's default, which the SDK's batch processor is given too.
	queueSize = 8192
	// Requests come as fast as the cores allow, which no exporter keeps up with. So
	// the load waits for a flush after this many spans: just under eight full batches.
	spansPerFlush = 4000
	// requestsPerFlush bounds a step of the load when few requests are sampled.
	requestsPerFlush = 20_000
	// slowEvery is how many requests come for each slow one, in work that has them.
	slowEvery = 10_000
)

// measurement is one run of one contender.
type measurement struct {
	// Requests and Slow count the warm-up too, as the sink does.
	Requests, Slow int
	// The rest are for each request.
	Microseconds, Allocations, BytesAllocated, BytesSent float64
}

func measure(c contender) (m measurement, err error) {
	ctx := context.Background()
	s, err := c.start(ctx)
	if err != nil {
		return m, err
	}
	l := &load{contender: c, service: s}
	if err := l.run(ctx, *duration/4); err != nil {
		return m, err
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return m, err
		}
		defer func() { _ = file.Close() }()
		if err := pprof.StartCPUProfile(file); err != nil {
			return m, err
		}
		defer pprof.StopCPUProfile()
	}
	warmUp, before := l.requests, usageNow()
	err = errors.Join(l.run(ctx, *duration), s.shutdown(ctx))
	after, n := usageNow(), float64(l.requests-warmUp)
	return measurement{
		Requests: l.requests, Slow: l.slow,
		Microseconds:   float64((after.cpu - before.cpu).Microseconds()) / n,
		Allocations:    float64(after.allocations-before.allocations) / n,
		BytesAllocated: float64(after.bytes-before.bytes) / n,
	}, errors.Join(err, before.err, after.err)
}

type usage struct {
	cpu                time.Duration
	allocations, bytes uint64
	err                error
}

// usageNow has the user and system time of all threads, the garbage collector's among them.
func usageNow() usage {
	var mem runtime.MemStats
	runtime.ReadMemStats(&mem)
	var r syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &r)
	return usage{time.Duration(r.Utime.Nano() + r.Stime.Nano()), mem.Mallocs, mem.TotalAlloc, err}
}

// load calls a service's handler from one goroutine for each core.
type load struct {
	contender
	*service
	requests, slow int
}

func (l *load) run(ctx context.Context, d time.Duration) error {
	step := min(requestsPerFlush, int(spansPerFlush/float64(l.spans())/l.ratio()))
	var slow sync.WaitGroup
	defer slow.Wait()
	for end := time.Now().Add(d); time.Now().Before(end); {
		for ; l.work.calls > 0 && l.slow <= l.requests/slowEvery; l.slow++ {
			l.requests++
			slow.Go(requester(l.Handler, slowPath))
		}
		var taken atomic.Int64
		var workers sync.WaitGroup
		for range runtime.GOMAXPROCS(0) {
			workers.Go(func() {
				for request := requester(l.Handler, quickPath); taken.Add(1) <= int64(step); {
					request()
				}
			})
		}
		workers.Wait()
		l.requests += step
		if err := l.flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

type discardResponse struct{ header http.Header }

func (d discardResponse) Header() http.Header       { return d.header }
func (discardResponse) Write(p []byte) (int, error) { return len(p), nil }
func (discardResponse) WriteHeader(int)             {}

// requester returns a function for one goroutine. Each call has a request of its
// own, with a context that ends and names the server, as from a server.
func requester(h http.Handler, path string) func() {
	w, template := discardResponse{http.Header{}}, httptest.NewRequest(http.MethodGet, path, nil)
	template.Header.Set("User-Agent", "bench/1.0")
	base := context.WithValue(context.Background(), http.ServerContextKey, &http.Server{Handler: h, ReadHeaderTimeout: time.Minute})
	return func() {
		ctx, cancel := context.WithCancel(base)
		defer cancel()
		clear(w.header)
		h.ServeHTTP(w, template.WithContext(ctx))
	}
}
