package viewer_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
	"github.com/stageline/stageline/lifecycle"
	"github.com/stageline/stageline/lifecycle/httpline"
)

var (
	rowName = regexp.MustCompile(`(?s)<span class="name" title="[^"]*">(.*?)</span>\s*<svg`)
	markup  = regexp.MustCompile(`<[^>]*>`)
)

// rows returns the names and tags of a waterfall's rows, with a dot for each level of depth.
func rows(page string) (names []string) {
	for _, m := range rowName.FindAllStringSubmatch(page, -1) {
		name := strings.NewReplacer("<i>", ".", "<span", " <span").Replace(m[1])
		names = append(names, markup.ReplaceAllString(name, ""))
	}
	return names
}

func TestStepsAndMiddlewareShowTheirOwnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := open()
		auth := httpline.Timed("auth", func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { time.Sleep(30 * ms); next.ServeHTTP(w, r) })
		})
		get(httpline.Wrap(newApp(t, v), auth(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_ = lifecycle.Step(r.Context(), "load", func(ctx context.Context) error {
				time.Sleep(10 * ms)
				return lifecycle.Step(ctx, "query", takes(50*ms))
			})
		}))), "/")
		require.Equal(t, []ownTime{{"auth", 30}, {"load", 10}, {"query", 50}}, read[causeLookup](t, v, "run=1").Runs[0].Stages[0].Commands[0].Steps)
		require.Equal(t, []string{"handler", "auth own 30 ms", ".load own 10 ms", "..query"}, rows(get(v, "/?run=1").Body.String()))
	})
}

// slowUpload ends well past the default budget, counted from when it is closed.
type slowUpload chan struct{}

func (begun slowUpload) Read([]byte) (int, error) { <-begun; time.Sleep(800 * ms); return 0, io.EOF }

func TestTimeOnTheClientIsShownAndNotBlamed(t *testing.T) {
	v, begun := open(), make(slowUpload)
	url := serve(t, httpline.Wrap(newApp(t, v), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		close(begun)
		_, _ = io.Copy(io.Discard, r.Body)
	})))
	testkit.Do(t, http.DefaultClient, http.MethodPut, url, io.MultiReader(strings.NewReader("x"), begun))

	run := read[causeLookup](t, v, "run=1").Runs[0]
	require.Greater(t, run.Client, 500.0)
	require.Equal(t, run.Client, run.Stages[0].Commands[0].Client)
	require.Regexp(t, `^handler client [\d.]+ m?s$`, rows(get(v, "/?run=1").Body.String())[0])
	require.Empty(t, read[overview](t, v, "").Findings)
}

func TestOfManyCallsTheLongestAndTheFailedStay(t *testing.T) {
	v := open()
	add := func(rec *lifecycle.Record, summary string, took time.Duration, outcome lifecycle.Outcome) {
		begin := time.Duration(len(rec.Spans)) * time.Second
		rec.Spans = append(rec.Spans, lifecycle.SpanRecord{
			Summary: summary, Step: -1, Parent: -1, Timing: lifecycle.Timing{Begin: begin, End: begin + took, Duration: took, Outcome: outcome},
		})
	}
	get(handling(newApp(t, v, lifecycle.Observe(editing(func(rec *lifecycle.Record) {
		for i := range 300 {
			add(rec, fmt.Sprint("SELECT t", i), 2*ms, lifecycle.OutcomeOK)
		}
		add(rec, "broken", ms, lifecycle.OutcomeError)
		for range 3 {
			add(rec, "repeated", ms, lifecycle.OutcomeOK)
		}
		rec.DroppedSpans, rec.Annotations = 7, make([]lifecycle.Annotation, 40)
	}))), func(context.Context) {}), "/")

	run := read[causeLookup](t, v, "run=1").Runs[0]
	calls := run.Stages[0].Commands[0].Calls
	require.Len(t, calls, 50)
	require.Equal(t, []call{{Summary: "broken", Count: 1, Failures: 1, Duration: 1}, {Summary: "repeated", Count: 3, Duration: 3}}, calls[48:])
	require.Equal(t, []int{259, 8}, []int{run.DroppedCalls, run.DroppedAnnotations})
	page := get(v, "/?run=1").Body.String()
	require.Contains(t, page, "259 more calls")
	require.Contains(t, page, "8 more annotations")
}
