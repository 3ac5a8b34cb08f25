package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

func Example() {
	main()
	// Output:
	// mail sent to ada
	// acknowledged "welcome ada"
	// gave back "reticulate splines"
	// stageline: line "job", stage "decode", module "queue", command "decode": unknown job "reticulate splines"
	// mail sent to grace
	// acknowledged "welcome grace"
}

func TestAMessageContinuesItsSendersTrace(t *testing.T) {
	const traceID, sender = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	collector := testkit.NewCollector(t)
	testkit.CleanEnv(t, "OTEL_EXPORTER_OTLP_ENDPOINT", collector.HTTP)
	messages := inbox("welcome ada", "nonsense")
	messages[0].header = map[string][]string{"traceparent": {"00-" + traceID + "-" + sender + "-01"}}
	require.NoError(t, run(t.Context(), messages))

	span := collector.Spans().Of(traceID).One(t, "process mail")
	assert.Equal(t, "CONSUMER", span.Kind)
	assert.Equal(t, sender, span.Parent)
	assert.Equal(t, "mail", span.Attrs["messaging.destination.name"])
	jobs := collector.Spans().Named("process mail")
	require.Len(t, jobs, 2)
	assert.Equal(t, []bool{false, true}, []bool{jobs[0].Failed, jobs[1].Failed})
}
