// Package httpline makes each HTTP request a run of a lifecycle line.
//
// [Wrap] puts a Runner in front of an existing handler, which becomes the
// command "handler" of generate_page and behaves as it did before. [Routes] and
// [SetRoute] name its routes, and [Timed] measures its middleware.
//
// Commands read the request with [Request], add to the response with [SetHeader]
// and [SetCookie], and answer early with [Respond] or [Deny]. [Serve] runs a
// server between the init and close lines.
//
// The package imports neither OpenTelemetry nor Prometheus.
package httpline
