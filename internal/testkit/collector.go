package testkit

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/hex"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	colmetrics "go.opentelemetry.io/proto/otlp/collector/metrics/v1"
	coltrace "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	common "go.opentelemetry.io/proto/otlp/common/v1"
	metrics "go.opentelemetry.io/proto/otlp/metrics/v1"
	trace "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
)

// Span is a span as a collector got it.
type Span struct {
	Name, Service, Kind string
	Scope               string // its name and version
	TraceID, ID, Parent string
	Start               time.Time
	Duration            time.Duration
	Failed              bool
	Attrs, Resource     map[string]string
	Raw                 *trace.Span
}

// Spans is a list of spans.
type Spans []Span

// Named returns the spans of that name.
func (s Spans) Named(name string) Spans {
	return slices.DeleteFunc(slices.Clone(s), func(span Span) bool { return span.Name != name })
}

// Of returns the spans of one trace.
func (s Spans) Of(traceID string) Spans {
	return slices.DeleteFunc(slices.Clone(s), func(span Span) bool { return span.TraceID != traceID })
}

// One returns the only span of that name.
func (s Spans) One(t testing.TB, name string) Span {
	t.Helper()
	found := s.Named(name)
	require.Len(t, found, 1, "spans named %q among %v", name, s.Paths())
	return found[0]
}

// Paths describes the tree: for each span, the names from its root down, sorted.
func (s Spans) Paths() []string {
	byID := map[string]Span{}
	for _, span := range s {
		byID[span.ID] = span
	}
	var paths []string
	for _, span := range s {
		path := span.Name
		for up, ok := byID[span.Parent]; ok; up, ok = byID[up.Parent] {
			path = up.Name + " > " + path
		}
		paths = append(paths, path)
	}
	slices.Sort(paths)
	return paths
}

// Collector receives OTLP over HTTP and gRPC on loopback.
type Collector struct {
	// HTTP and GRPC are its endpoints.
	HTTP, GRPC string

	fault     atomic.Pointer[http.HandlerFunc]
	grpcFault atomic.Pointer[grpc.UnaryServerInterceptor]

	mu      sync.Mutex
	spans   Spans
	metrics []*metrics.Metric
	paths   []string
}

// NewCollector starts a collector that stops with the test.
func NewCollector(t testing.TB) *Collector {
	t.Helper()
	c := &Collector{}
	web := httptest.NewServer(http.HandlerFunc(c.serveHTTP))
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	rpc := grpc.NewServer(grpc.UnaryInterceptor(c.serveGRPC))
	coltrace.RegisterTraceServiceServer(rpc, traceService{c: c})
	colmetrics.RegisterMetricsServiceServer(rpc, metricsService{c: c})
	go func() { _ = rpc.Serve(l) }()
	t.Cleanup(func() {
		rpc.Stop()
		web.CloseClientConnections()
		web.Close()
	})
	c.HTTP, c.GRPC = web.URL, "http://"+l.Addr().String()
	return c
}

// Break has h answer exports over HTTP in the collector's place; nil mends it.
func (c *Collector) Break(h http.HandlerFunc) { c.fault.Store(&h) }

// BreakGRPC puts intercept before exports over gRPC; nil mends it.
func (c *Collector) BreakGRPC(intercept grpc.UnaryServerInterceptor) { c.grpcFault.Store(&intercept) }

func (c *Collector) serveGRPC(ctx context.Context, req any, info *grpc.UnaryServerInfo, accept grpc.UnaryHandler) (any, error) {
	if intercept := c.grpcFault.Load(); intercept != nil && *intercept != nil {
		return (*intercept)(ctx, req, info, accept)
	}
	return accept(ctx, req)
}

func (c *Collector) serveHTTP(w http.ResponseWriter, r *http.Request) {
	h := c.fault.Load()
	if h == nil || *h == nil {
		c.Accept(w, r)
		return
	}
	// A server notices that its client has left only once it has read the body.
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	(*h)(w, r)
}

// Accept takes an export over HTTP, as the collector does while it is not broken.
func (c *Collector) Accept(w http.ResponseWriter, r *http.Request) {
	body, err := readBody(r)
	c.mu.Lock()
	c.paths = append(c.paths, r.URL.Path)
	c.mu.Unlock()
	var spans coltrace.ExportTraceServiceRequest
	var series colmetrics.ExportMetricsServiceRequest
	switch {
	case err == nil && strings.HasSuffix(r.URL.Path, "/v1/traces") && proto.Unmarshal(body, &spans) == nil:
		c.addSpans(&spans)
	case err == nil && strings.HasSuffix(r.URL.Path, "/v1/metrics") && proto.Unmarshal(body, &series) == nil:
		c.addMetrics(&series)
	default:
		w.WriteHeader(http.StatusBadRequest)
	}
}

func readBody(r *http.Request) ([]byte, error) {
	if r.Header.Get("Content-Encoding") != "gzip" {
		return io.ReadAll(r.Body)
	}
	unzipped, err := gzip.NewReader(r.Body)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(unzipped)
}

type traceService struct {
	coltrace.UnimplementedTraceServiceServer
	c *Collector
}

func (s traceService) Export(_ context.Context, req *coltrace.ExportTraceServiceRequest) (*coltrace.ExportTraceServiceResponse, error) {
	s.c.addSpans(req)
	return &coltrace.ExportTraceServiceResponse{}, nil
}

type metricsService struct {
	colmetrics.UnimplementedMetricsServiceServer
	c *Collector
}

func (s metricsService) Export(_ context.Context, req *colmetrics.ExportMetricsServiceRequest) (*colmetrics.ExportMetricsServiceResponse, error) {
	s.c.addMetrics(req)
	return &colmetrics.ExportMetricsServiceResponse{}, nil
}

//nolint:gosec // Times of today fit.
func (c *Collector) addSpans(req *coltrace.ExportTraceServiceRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, rs := range req.GetResourceSpans() {
		res := Attrs(rs.GetResource().GetAttributes())
		for _, ss := range rs.GetScopeSpans() {
			for _, s := range ss.GetSpans() {
				c.spans = append(c.spans, Span{
					Name: s.GetName(), Service: res["service.name"], Kind: strings.TrimPrefix(s.GetKind().String(), "SPAN_KIND_"),
					TraceID: hex.EncodeToString(s.GetTraceId()), ID: hex.EncodeToString(s.GetSpanId()),
					Parent: hex.EncodeToString(s.GetParentSpanId()), Start: time.Unix(0, int64(s.GetStartTimeUnixNano())),
					Duration: time.Duration(s.GetEndTimeUnixNano() - s.GetStartTimeUnixNano()),
					Failed:   s.GetStatus().GetCode() == trace.Status_STATUS_CODE_ERROR,
					Attrs:    Attrs(s.GetAttributes()), Resource: res, Raw: s,
					Scope: strings.TrimSpace(ss.GetScope().GetName() + " " + ss.GetScope().GetVersion()),
				})
			}
		}
	}
}

func (c *Collector) addMetrics(req *colmetrics.ExportMetricsServiceRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, rm := range req.GetResourceMetrics() {
		for _, sm := range rm.GetScopeMetrics() {
			c.metrics = append(c.metrics, sm.GetMetrics()...)
		}
	}
}

// Attrs gives attributes as text.
func Attrs(list []*common.KeyValue) map[string]string {
	attrs := map[string]string{}
	for _, kv := range list {
		switch v := kv.GetValue().GetValue().(type) {
		case *common.AnyValue_IntValue:
			attrs[kv.GetKey()] = strconv.FormatInt(v.IntValue, 10)
		case *common.AnyValue_DoubleValue:
			attrs[kv.GetKey()] = strconv.FormatFloat(v.DoubleValue, 'f', -1, 64)
		default:
			attrs[kv.GetKey()] = kv.GetValue().GetStringValue()
		}
	}
	return attrs
}

// Spans returns all that have arrived.
func (c *Collector) Spans() Spans {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.spans)
}

// Metrics returns all that have arrived.
func (c *Collector) Metrics() []*metrics.Metric {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.metrics)
}

// Paths returns the path of each export over HTTP.
func (c *Collector) Paths() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.paths)
}
