package stageline

import (
	"expvar"
	"net/http"
	"net/url"
)

// serveDefaultMux serves http.DefaultServeMux as it would be had the program not
// imported stageline. Prometheus's client imports expvar, and gRPC imports
// golang.org/x/net/trace. Both register pages there, and expvar's shows the
// command line to anyone.
func serveDefaultMux(w http.ResponseWriter, r *http.Request) {
	mux := http.DefaultServeMux
	if !addedByDependency(r.URL.Path) {
		mux.ServeHTTP(w, r)
		return
	}
	// A pattern cannot be removed, so ask what serves a path beside this one.
	beside := *r
	beside.URL = &url.URL{Path: r.URL.Path + "-"}
	h, pattern := mux.Handler(&beside)
	if pattern == "" {
		h.ServeHTTP(w, r) // not found, or the method is not allowed
		return
	}
	// Only a mux can fill in the request's pattern and path values.
	only := http.NewServeMux()
	only.Handle(pattern, h)
	only.ServeHTTP(w, r)
}

func addedByDependency(path string) bool {
	if path != "/debug/vars" {
		return path == "/debug/requests" || path == "/debug/events"
	}
	// A program that has published a variable means to serve the page.
	published := false
	expvar.Do(func(v expvar.KeyValue) { published = published || v.Key != "cmdline" && v.Key != "memstats" })
	return !published
}
