package metrics

import "github.com/stageline/stageline/internal/names"

const standardName = "http_server_request_duration_seconds"

// newStandardDuration is not a native histogram, so that a Prometheus which asks
// for those still stores the _bucket series that existing dashboards read.
func newStandardDuration() *histogramVec {
	bounds := []float64{.005, .01, .025, .05, .075, .1, .25, .5, .75, 1, 2.5, 5, 7.5, 10}
	return newHistogramVec(standardName, "Duration of HTTP server requests.", bounds, false,
		"http_request_method", "http_route", "http_response_status_code", "url_scheme", "network_protocol_version", "error_type")
}

// protocolVersion folds the versions that a client may make up into one.
func protocolVersion(proto string) string {
	switch proto {
	case "HTTP/1.1":
		return "1.1"
	case "HTTP/1.0":
		return "1.0"
	case "HTTP/2.0", "HTTP/2":
		return "2"
	case "HTTP/3.0", "HTTP/3":
		return "3"
	case "":
		return ""
	}
	return names.Overflow
}
