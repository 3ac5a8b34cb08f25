// Package lifecycle runs an application as lines of stages, and measures them.
//
// Modules that do not know each other add named commands to stages. A [Line] is
// an ordered list of stages: they run one after another, and the commands of
// one stage run in parallel. One execution of a line is a run. Commands hand
// values to each other through a [Token].
//
// [Runner.Run] runs a line. A transport that serves calls, as packages httpline and
// grpcline do, drives each run through a [Call].
//
// Each run is measured once, into a [Record]. Spans, histograms, the
// Server-Timing header and the viewer are all views of that record; an
// [Observer] adds another.
//
// # How a run behaves
//
// The first failure of a required command cancels the commands' context with that
// cause. The stage still waits for all its commands, later stages are skipped,
// and the run's error is the root cause. A panic is a failure like any other.
//
// [StageClear] always runs, with the run's values and without its cancellation.
// There and in [LineClose], one failure cancels nothing, and all are reported.
//
// The package imports neither net/http nor a telemetry library, and builds for
// js/wasm. Package httpline runs it for HTTP requests.
package lifecycle
