package main

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

func freeAddress(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, l.Close())
	return l.Addr().String()
}

// lineOf returns the number of the line of main.go that has text.
func lineOf(t *testing.T, text string) string {
	source, err := os.ReadFile(filepath.Join(testkit.Root(), "examples", "oneline", "main.go"))
	require.NoError(t, err)
	before, _, found := strings.Cut(string(source), text)
	require.True(t, found)
	return strconv.Itoa(strings.Count(before, "\n") + 1)
}

func TestOneChangedLineNamesTheSlowOne(t *testing.T) {
	collector := testkit.NewCollector(t)
	binary, addr := testkit.Build(t, "./examples/oneline"), freeAddress(t)
	p := testkit.Start(t, []string{
		"OTEL_EXPORTER_PROMETHEUS_PORT=0", "OTEL_EXPORTER_OTLP_ENDPOINT=" + collector.HTTP,
		"OTEL_TRACES_SAMPLER=traceidratio", "OTEL_TRACES_SAMPLER_ARG=0",
	}, binary, "-addr", addr)
	second := "http://" + p.Await(`address=(\S+) `)
	testkit.Eventually(t, "the port to open", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	assert.Equal(t, http.StatusOK, testkit.Get(t, second+"/readyz").Status)

	assert.Equal(t, "hello\n", testkit.Get(t, "http://"+addr+"/hello").Body)
	assert.Equal(t, "42 orders\n", testkit.Get(t, "http://"+addr+"/report").Body)

	line := lineOf(t, "time.Sleep")
	traceID := p.Await(`GET /report took .* sleeping in main.countOrders \(main.go:` + line + `\).* trace_id=(\w+)`)
	assert.Contains(t, testkit.Get(t, second+"/debug/lifecycle/").Body, "countOrders")
	assert.Positive(t, testkit.Scrape(t, second+"/metrics").Value("lifecycle_cause_seconds_total", "route=/report", "kind=sleep", "cause=main.countOrders"))

	p.Signal(syscall.SIGTERM)
	require.Zero(t, p.Wait())
	assert.Subset(t, collector.Spans().Of(traceID).One(t, "GET /report").Attrs,
		map[string]string{"lifecycle.cause.kind": "sleep", "code.function.name": "main.countOrders", "code.line.number": line})
	assert.Empty(t, collector.Spans().Named("GET /hello"))
}
