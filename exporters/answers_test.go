package exporters_test

import (
	"compress/gzip"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	coltrace "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/stageline/stageline/exporters"
	"github.com/stageline/stageline/internal/testkit"
)

func reply(code int, contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Content-Type"] = []string{contentType}
		w.WriteHeader(code)
		_, _ = io.WriteString(w, body)
	}
}

func partialSuccess(rejected int64, message string) *coltrace.ExportTraceServiceResponse {
	return &coltrace.ExportTraceServiceResponse{PartialSuccess: &coltrace.ExportTracePartialSuccess{RejectedSpans: rejected, ErrorMessage: message}}
}

func marshal(t *testing.T, m proto.Message) string {
	data, err := proto.Marshal(m)
	require.NoError(t, err)
	return string(data)
}

func TestFinalAnswersOverHTTP(t *testing.T) {
	const protobuf, json = "application/x-protobuf", "application/json"
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		lost   int // of three
		logged string
	}{
		"empty":                 {reply(200, protobuf, ""), 0, ""},
		"202 with JSON":         {reply(202, json+"; charset=utf-8", `{"partialSuccess":{},"more":1}`), 0, ""},
		"204":                   {reply(204, "", ""), 0, ""},
		"a page":                {reply(200, "text/html; charset=utf-8", "<!doctype html><title>Jaeger UI</title>"), 3, "port of a UI"},
		"an empty page":         {reply(200, "text/html", ""), 3, "text/html"},
		"a health check":        {reply(200, "text/plain", "OK"), 3, "not an OTLP receiver"},
		"text that parses":      {reply(200, "text/plain", "hi"), 3, "not an OTLP receiver"},
		"broken protobuf":       {reply(200, protobuf, "\x0a\x7f"), 3, "no OTLP response"},
		"a JSON list":           {reply(200, json, "[]"), 3, "no OTLP response"},
		"a part":                {reply(200, protobuf, marshal(t, partialSuccess(1, "too old"))), 1, "too old"},
		"a part, without type":  {reply(200, "", marshal(t, partialSuccess(1, "too old"))), 1, "too old"},
		"a part, in JSON":       {reply(200, json, `{"partialSuccess":{"rejectedSpans":"2","errorMessage":"too old"}}`), 2, "too old"},
		"more than was sent":    {reply(200, protobuf, marshal(t, partialSuccess(1<<40, ""))), 3, "rejected"},
		"fewer than none":       {reply(200, protobuf, marshal(t, partialSuccess(-1, ""))), 0, ""},
		"a warning":             {reply(200, protobuf, marshal(t, partialSuccess(0, "deprecated"))), 0, "took the spans with a warning"},
		"400 with a status":     {reply(400, protobuf, marshal(t, status.New(codes.InvalidArgument, "bad id").Proto())), 3, `"400 Bad Request: bad id"`},
		"401":                   {reply(401, "", ""), 3, headers},
		"404":                   {reply(404, "text/plain", "no such page"), 3, "/v1/traces"},
		"413 for a small batch": {reply(413, "", ""), 3, "raise the collector's limit"},
		"500":                   {reply(500, "text/plain", strings.Repeat("\xff long", 1<<16)), 3, "500 Internal Server Error"},
		"a redirect to a login": {http.RedirectHandler("/login", http.StatusFound).ServeHTTP, 3, "login page"},
		"a part, zipped": {func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", protobuf)
			w.Header().Set("Content-Encoding", "gzip")
			zipped := gzip.NewWriter(w)
			_, _ = io.WriteString(zipped, marshal(t, partialSuccess(1, "too old")))
			_ = zipped.Close()
		}, 1, "too old"},
	} {
		t.Run(name, func(t *testing.T) {
			logged, collector := testkit.CaptureLog(t), testkit.NewCollector(t)
			var requests atomic.Int64
			collector.Break(func(w http.ResponseWriter, r *http.Request) { requests.Add(1); c.answer(w, r) })
			tel := setUp(t, []string{endpoint, collector.HTTP})
			runOnce(t, tel)
			checkFinal(t, tel, logged, c.lost, c.logged)
			assert.EqualValues(t, 1, requests.Load(), "it is not sent again")
		})
	}
}

func checkFinal(t *testing.T, tel *exporters.Telemetry, logged *testkit.Log, lost int, text string) {
	t.Helper()
	if err := tel.Flush(t.Context()); lost > 0 {
		require.ErrorContains(t, err, fmt.Sprint(lost, " spans could not be exported"))
	} else {
		require.NoError(t, err)
	}
	assert.Equal(t, lost, count(t, tel, lostTotal, "reason=export_failed"))
	assert.Equal(t, 3-lost, count(t, tel, exportedTotal))
	assert.Len(t, logged.Lines(), min(len(text), 1))
	assert.Contains(t, logged.String(), text)
	assert.Less(t, len(logged.String()), 4<<10)
}

func TestAnswersOverGRPC(t *testing.T) {
	retried := map[codes.Code]bool{
		codes.Canceled: true, codes.DeadlineExceeded: true, codes.Aborted: true, codes.OutOfRange: true, codes.Unavailable: true, codes.DataLoss: true,
	}
	for code := codes.OK; code <= codes.Unauthenticated; code++ {
		t.Run(code.String(), func(t *testing.T) {
			logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
			c.BreakGRPC(func(context.Context, any, *grpc.UnaryServerInfo, grpc.UnaryHandler) (any, error) {
				c.BreakGRPC(nil)
				return partialSuccess(1, "too old"), status.Error(code, "no")
			})
			tel := setUp(t, []string{endpoint, c.GRPC, protocol, "grpc"})
			runOnce(t, tel)
			switch {
			case code == codes.OK:
				checkFinal(t, tel, logged, 1, "too old")
			case retried[code]:
				checkFinal(t, tel, logged, 0, "")
			default:
				checkFinal(t, tel, logged, 3, code.String()+": no")
			}
		})
	}
}

func TestARedirectThatKeepsTheBodyIsFollowed(t *testing.T) {
	c := testkit.NewCollector(t)
	tel := setUp(t, []string{endpoint, testkit.Serve(t, http.RedirectHandler(c.HTTP+"/v1/traces", http.StatusPermanentRedirect))})
	runOnce(t, tel)
	require.NoError(t, tel.Flush(t.Context()))
	assert.Len(t, c.Spans(), 3)
}

// arrivals notes when requests come.
type arrivals struct {
	mu    sync.Mutex
	times []time.Time
}

func (a *arrivals) note() (first bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.times = append(a.times, time.Now())
	return len(a.times) == 1
}

func (a *arrivals) all() []time.Time {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.times
}

func TestAPauseHoldsForEveryBatchAndLosesNone(t *testing.T) {
	for name, pause := range map[string]http.HandlerFunc{
		"seconds": throttle("1"),
		"a date on another clock": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", "Sun, 06 Nov 1994 08:49:37 GMT")
			w.Header().Set("Retry-After", "Sun, 06 Nov 1994 08:49:38 GMT")
			w.WriteHeader(http.StatusServiceUnavailable)
		},
		"RetryInfo": nil,
	} {
		t.Run(name, func(t *testing.T) {
			c, requests := testkit.NewCollector(t), &arrivals{}
			c.Break(func(w http.ResponseWriter, r *http.Request) {
				if requests.note() {
					pause(w, r)
				} else {
					c.Accept(w, r)
				}
			})
			c.BreakGRPC(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, accept grpc.UnaryHandler) (any, error) {
				if requests.note() {
					return nil, withRetryInfo(t, codes.ResourceExhausted, time.Second)
				}
				return accept(ctx, req)
			})
			to := []string{endpoint, c.HTTP}
			if pause == nil {
				to = []string{endpoint, c.GRPC, protocol, "grpc"}
			}
			tel := setUp(t, append(to, "OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "3"), exporters.DirectSpans())
			for range 5 {
				runOnce(t, tel)
			}
			require.NoError(t, tel.Flush(t.Context()))
			assert.Len(t, c.Spans(), 15)
			times := requests.all()
			require.Len(t, times, 6)
			assert.GreaterOrEqual(t, times[1].Sub(times[0]), time.Second)
		})
	}
}

func TestALongPauseHoldsUpNeitherFlushNorShutdown(t *testing.T) {
	for _, seconds := range []string{"600", "99999999999999999999999"} {
		c, requests := testkit.NewCollector(t), &arrivals{}
		c.Break(func(w http.ResponseWriter, r *http.Request) { requests.note(); throttle(seconds)(w, r) })
		tel := setUp(t, []string{endpoint, c.HTTP})
		for range 3 {
			runOnce(t, tel)
			require.ErrorContains(t, tel.Flush(t.Context()), "the collector wants no spans for another")
		}
		assert.Zero(t, count(t, tel, lostTotal), "they wait in the queue")
		require.ErrorContains(t, tel.Shutdown(t.Context()), "9 spans could not be exported")
		assert.Len(t, requests.all(), 1)
	}
}

func TestPushedSeriesKeepAPauseToo(t *testing.T) {
	logged, c, requests := testkit.CaptureLog(t), testkit.NewCollector(t), &arrivals{}
	c.Break(func(w http.ResponseWriter, r *http.Request) { requests.note(); throttle("600")(w, r) })
	tel := setUp(t, []string{endpoint, c.HTTP, "OTEL_METRICS_EXPORTER", "otlp", "OTEL_METRIC_EXPORT_INTERVAL", "5"})
	testkit.Eventually(t, "a push to fail", func() bool { return strings.Contains(logged.String(), "could not export metrics") })
	require.NoError(t, tel.Shutdown(t.Context()))
	assert.Len(t, requests.all(), 1)
	assert.Len(t, exportLines(logged), 1) // the SDK may add a line if the shutdown interrupts a collection
}

func TestNoSecretThatACollectorRepeatsIsLogged(t *testing.T) {
	const token, tenant, password, key = "Zq8/Xw3+Kv7Jp5Yt==", "Q7z", "Vb6Nm4Hg2Fd", "Ty9Ui8Op7"
	basic := base64.StdEncoding.EncodeToString([]byte("me:" + password))
	echo := func(sent string) string {
		return fmt.Sprint("denied: ", sent, " ", url.QueryEscape(sent), " ", strings.ReplaceAll(sent, "/", `\/`), " ",
			strings.ToUpper(sent), " ", token[:8], "… ", password, " ", key, " for tenant ", tenant, ".")
	}
	sent := func(r *http.Request) string { return r.Header.Get("X-Key") + " " + r.Header.Get("Authorization") }
	for name, answer := range map[string]http.HandlerFunc{
		"401": func(w http.ResponseWriter, r *http.Request) { http.Error(w, echo(sent(r)), http.StatusUnauthorized) },
		"a warning": func(w http.ResponseWriter, r *http.Request) {
			reply(200, "application/x-protobuf", marshal(t, partialSuccess(0, echo(sent(r)))))(w, r)
		},
		"gRPC": nil,
	} {
		t.Run(name, func(t *testing.T) {
			logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
			c.Break(answer)
			c.BreakGRPC(refuseGRPC(func(ctx context.Context) error {
				md, _ := metadata.FromIncomingContext(ctx)
				return status.Error(codes.Unauthenticated, echo(md.Get("x-key")[0]+" "+md.Get("authorization")[0]))
			}))
			to, over := c.HTTP, "http/protobuf"
			if answer == nil {
				to, over = c.GRPC, "grpc"
			}
			tel := setUp(t, []string{
				endpoint, strings.Replace(to, "//", "//me:"+password+"@", 1) + "?key=" + key, protocol, over,
				headers, "X-Key=Bearer%20" + url.PathEscape(token) + ", x-tenant = " + tenant, "OTEL_METRICS_EXPORTER", "otlp",
			})
			runOnce(t, tel)
			text := fmt.Sprint(tel.Shutdown(t.Context()), logged)
			require.Len(t, exportLines(logged), 2, "one for spans, and one for series")
			assert.Equal(t, 2, strings.Count(text, "denied: "), text)
			for _, secret := range []string{token[:6], token[4:12], strings.ToUpper(token[8:]), tenant, password, key, basic[:8]} {
				assert.NotContains(t, text, secret)
			}
		})
	}
}

func TestAnEndpointsQueryIsNotLoggedWhateverItsForm(t *testing.T) {
	for _, query := range []string{"Ty9Ui8Op7", "a=b;key=Ty9Ui8Op7", "key=Ty9Ui8Op7%"} {
		logged, c := testkit.CaptureLog(t), testkit.NewCollector(t)
		c.Break(func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, "Cannot POST "+r.RequestURI, http.StatusNotFound)
		})
		tel := setUp(t, []string{endpoint, c.HTTP + "?" + query})
		runOnce(t, tel)
		require.Error(t, tel.Shutdown(t.Context()))
		assert.Contains(t, logged.String(), "Cannot POST")
		assert.NotContains(t, logged.String(), "Ty9Ui8Op7")
	}
}
