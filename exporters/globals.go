package exporters

import (
	"log/slog"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"
	oteltrace "go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/stageline/stageline/internal/private"
)

// globals remembers what stands in OpenTelemetry's globals when they are not
// the program's own: the defaults, or what an earlier Setup put there.
var globals = struct {
	sync.Mutex
	defaultProvider, installed oteltrace.TracerProvider
}{defaultProvider: otel.GetTracerProvider()}

// ownPropagator marks the global propagator as one that Setup installed.
type ownPropagator struct{ propagation.TextMapPropagator }

// privateTelemetry has the methods of a Telemetry that only this module may call.
type privateTelemetry struct {
	telemetry *Telemetry
	noGlobals bool
}

type telemetryMethods = private.Methods[privateTelemetry]

// InstallProvider makes the tracer provider the global one even with no exporter.
func (p privateTelemetry) InstallProvider() {
	if !p.noGlobals {
		installGlobals(p.telemetry.TracerProvider(), nil)
	}
}

// installGlobals leaves the propagator alone if p is nil.
func installGlobals(tp oteltrace.TracerProvider, p propagation.TextMapPropagator) {
	globals.Lock()
	defer globals.Unlock()
	if !isProgramsOwn(otel.GetTracerProvider()) {
		otel.SetTracerProvider(tp)
		globals.installed = tp
	}
	now := otel.GetTextMapPropagator()
	if _, ours := now.(ownPropagator); p != nil && (ours || len(now.Fields()) == 0) {
		otel.SetTextMapPropagator(ownPropagator{p})
	}
}

// isProgramsOwn is called with the mutex of globals held.
func isProgramsOwn(tp oteltrace.TracerProvider) bool {
	return tp != globals.defaultProvider && tp != globals.installed
}

// programsProvider returns the global provider if the program has installed one that
// makes spans, and nil if not.
func programsProvider() oteltrace.TracerProvider {
	globals.Lock()
	defer globals.Unlock()
	tp := otel.GetTracerProvider()
	if _, off := tp.(noop.TracerProvider); off || !isProgramsOwn(tp) {
		return nil
	}
	return tp
}

// joinProgramsProvider has the spans of runs made by the program's own global provider
// if they would otherwise go nowhere. Its libraries' spans hang under them, so that
// provider would drop those as unsampled, or export them without their parents.
func (t *Telemetry) joinProgramsProvider(cfg *config) {
	switch own := programsProvider(); {
	case own == nil:
	case t.exports(cfg):
		slog.Warn("stageline: the program has its own global tracer provider, which gets the spans of libraries, while those of requests go to stageline's exporter",
			"hint", "remove the program's provider, so that libraries' calls reach kept traces and the viewer; or set OTEL_TRACES_EXPORTER=none, and it gets all spans")
	default:
		t.joined = own
		slog.Info("stageline: spans go to the program's own global tracer provider",
			"hint", "only one from exporters.NewTracerProvider keeps slow requests that were not sampled, and shows libraries' calls in the viewer")
	}
}
