//go:build unix

// Package causes_test proves causes on real parts: a program that has changed one
// line, PostgreSQL, and the libraries that services use to reach other systems.
package causes_test

import (
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

// fault is what must be said of one route.
type fault struct {
	kind, function string
	// code is part of the line that must be pointed to.
	code string
	// call is the kind and the name where the libraries are instrumented, if they differ.
	call string
}

func (f fault) cause(instrumented bool) string {
	if instrumented && f.call != "" {
		return f.call
	}
	return f.kind + " " + f.function
}

func faults() map[string]fault {
	all := map[string]fault{
		"/upstream":   {"network", "main.(*server).get", "client.Do", "call GET 127.0.0.1"},
		"/grpc":       {"network", "main.(*server).askBackend", "backend.Check", "call grpc.health.v1.Health/Check"},
		"/mutex":      {"lock", "main.(*server).readCache", "cache.Lock", ""},
		"/cpu":        {"cpu", "main.renderReport", "", ""},
		"/sleep":      {"sleep", "main.backOff", "time.Sleep", ""},
		"/channel":    {"channel", "main.awaitWorker", "<-time.After", ""},
		"/system":     {"system", "main.runConverter", "exec.Command", ""},
		"/background": {"sleep", "main.(*server).backOffBesideCall", "time.Sleep", ""},
		"/open-body":  {"cpu", "main.renderReport", "", ""},
	}
	for _, driver := range []string{"pgx", "sql"} {
		store := "store.(*" + driver + "Store)."
		for route, f := range map[string]fault{
			"locked":        {"database", store + "Entries", "QueryRow", "call SELECT count(*) FROM entries"},
			"auth":          {"database", store + "Session", "QueryRow", "call SELECT count(*) FROM sessions, pg_sleep(?) WHERE token <> ?"},
			"errgroup":      {"database", store + "Session", "QueryRow", "call SELECT count(*) FROM sessions, pg_sleep(?) WHERE token <> ?"},
			"no-context":    {"database", store + "Session", "QueryRow", ""},
			"n-plus-one":    {"database", store + "Author", "QueryRow", "repeated_call SELECT count(*) FROM authors, pg_sleep(?) WHERE id <> ?"},
			"thousands":     {"database", store + "Session", "QueryRow", "repeated_call SELECT count(*) FROM sessions, pg_sleep(?) WHERE token <> ?"},
			"pool":          {"pool", store + "Feed", "QueryRow", ""},
			"transaction":   {"sleep", "main.backOff", "time.Sleep", ""},
			"split":         {"database", "main.(*pages).twoQueries", "p.db.", ""},
			"three-queries": {"database", "main.(*pages).listEverything", "p.db.", ""},
		} {
			all["/"+driver+"/"+route] = f
		}
	}
	return all
}

func TestCauses(t *testing.T) {
	w := newWorld(t)
	t.Run("bare", func(t *testing.T) { testEveryFault(t, w, false) })
	t.Run("instrumented", func(t *testing.T) { testEveryFault(t, w, true) })
	t.Run("many at once", func(t *testing.T) { testManyAtOnce(t, w) })
	t.Run("10,000 goroutines", func(t *testing.T) { testTenThousandGoroutines(t, w) })
	t.Run("100,000 goroutines", func(t *testing.T) { testBackingOff(t, w) })
}

func testEveryFault(t *testing.T, w *world, instrumented bool) {
	s := w.start(t, "-instrument="+strconv.FormatBool(instrumented))
	all := faults()
	// The routes that compute go apart from the others, and from each other, so that
	// two cores are enough for all.
	var waiting, computing []string
	for route, f := range all {
		if f.kind == "cpu" {
			computing = append(computing, route)
		} else {
			waiting = append(waiting, route)
		}
	}
	s.request(waiting...)
	for _, route := range computing {
		s.request(route)
	}

	for route, f := range all {
		line := s.awaitLogged(route)[0]
		t.Log(line.Msg)
		if !assert.Equal(t, f.cause(instrumented), line.String(), "%s: %s", route, line.Msg) {
			continue
		}
		assert.Contains(t, sourceLine(t, line.Code), f.code, route)

		attrs := s.awaitSpan(line.TraceID).Attrs
		assert.Equal(t, line.Kind, attrs["lifecycle.cause.kind"], route)
		assert.Equal(t, line.Cause, attrs["lifecycle.cause.name"], route)
		assert.Equal(t, f.function, path.Base(attrs["code.function.name"]), route)
		assert.Equal(t, line.Code, attrs["code.file.path"]+":"+attrs["code.line.number"], route)
		assert.Contains(t, attrs["code.stacktrace"], f.function, route)
		if line.Kind == "repeated_call" && path.Base(route) == "n-plus-one" {
			assert.Equal(t, "333", attrs["lifecycle.cause.count"], route)
		}

		var seconds float64
		testkit.Eventually(t, "the series of "+route, func() bool {
			seconds = testkit.Scrape(t, s.debug+"/metrics").Value("lifecycle_cause_seconds_total", "route="+route, "kind="+line.Kind)
			return seconds > 0
		})
		assert.Greater(t, seconds, slow.Seconds()/3, route)
	}

	assert.NotContains(t, s.process.Output.String(), "hunter2")
	assert.NotContains(t, testkit.Get(t, s.debug+"/metrics").Body, "hunter2")
	for _, route := range []string{"/upstream", "/pgx/auth", "/sql/auth"} {
		page := testkit.Get(t, s.debug+"/debug/lifecycle/?trace="+s.logged(route)[0].TraceID).Body
		assert.Contains(t, page, path.Base(s.logged(route)[0].Code), route)
		assert.NotContains(t, page, "hunter2", route)
	}
}

// sourceLine returns the text at "file:line".
func sourceLine(t *testing.T, code string) string {
	file, number, _ := strings.Cut(code, ":")
	text, err := os.ReadFile(file)
	require.NoError(t, err)
	n, err := strconv.Atoi(number)
	require.NoError(t, err)
	return strings.Split(string(text), "\n")[n-1]
}

// assertNoWrongName accepts `unknown`, and returns how many of the routes had the right name.
func assertNoWrongName(t *testing.T, s *service, routes []string) (right int) {
	all := faults()
	for _, route := range routes {
		for _, line := range s.awaitLogged(route) {
			if line.Kind != "unknown" && assert.Equal(t, all[route].cause(false), line.String(), "%s: %s", route, line.Msg) {
				right++
			}
		}
	}
	return right
}

// steady lists routes that stay in one place, and that any number of requests can share.
var steady = []string{"/upstream", "/grpc", "/sleep", "/channel", "/pgx/auth", "/sql/auth", "/pgx/errgroup", "/sql/transaction"}

func testManyAtOnce(t *testing.T, w *world) {
	s := w.start(t)
	s.request(slices.Repeat([]string{"/leave"}, 50)...)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() { s.request(steady...) })
		time.Sleep(slow / 16)
	}
	wg.Wait()
	assert.Equal(t, len(steady), assertNoWrongName(t, s, steady))
}

func testTenThousandGoroutines(t *testing.T, w *world) {
	// The burst has about eight profiles of this size, and a starved machine may waste
	// them. So a new process may try again, while a wrong name fails at once.
	var s *service
	for attempt, right := 1, 0; right < len(steady); attempt++ {
		require.LessOrEqual(t, attempt, 3, "the burst is enough for the first slow requests")
		s = w.start(t, "-goroutines", "10000")
		s.request(steady...)
		right = assertNoWrongName(t, s, steady)
	}

	// By now the samples are few, and time that is split is the easiest to get wrong.
	split := []string{"/pgx/split", "/sql/split"}
	s.request(slices.Repeat(split, 5)...)
	assertNoWrongName(t, s, split)
}

func testBackingOff(t *testing.T, w *world) {
	s := w.start(t, "-goroutines", "100000")
	s.request("/sleep")
	line := s.awaitLogged("/sleep")[0]
	assert.Equal(t, "unknown", line.String())
	assert.Contains(t, line.Msg, "sampling had used up its share of the CPU")
	assert.Contains(t, s.process.Output.String(), "too many goroutines to sample stacks often")
	series := testkit.Scrape(t, s.debug+"/metrics")
	assert.Positive(t, series.Value("lifecycle_stack_profiles_skipped_total"))
	assert.Zero(t, series.Value("lifecycle_stack_profiles_total"))
}
