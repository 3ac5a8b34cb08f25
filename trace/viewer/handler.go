package viewer

import (
	"encoding/hex"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/lifecycle"
)

const (
	deniedWithoutRule = "stageline viewer: access is denied until a rule allows it.\n" +
		"For clients on this machine, use viewer.New(viewer.Allow(viewer.Loopback))."
	deniedByRule = "stageline viewer: the rule given to viewer.Allow denied this request."

	badTrace = "A trace id is 32 hexadecimal digits, not all zero. A whole traceparent value will do too."
	badRun   = "A run id is a positive number."
	notFound = "This run is not here. Newer runs may have taken its room, another instance may have served it, " +
		"or the process has restarted since."

	refreshSeconds = "2"
)

// ServeHTTP answers GET and HEAD. It ignores the path, so it works under any
// prefix, stripped or not. The query chooses what is shown:
//
//	(none)       the overview
//	route=ROUTE  the overview of one route, such as /products/{id}
//	trace=ID     the runs of a trace as waterfalls, and those still in flight
//	run=N        one run, by the id that the overview gives it
//	format=json  with any of the above: the same data as JSON
//
// A malformed id is answered with 400, and one that is unknown with 404.
func (v *Viewer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", assets().policy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("Cache-Control", "no-store")
	switch {
	case v.allow == nil:
		http.Error(w, deniedWithoutRule, http.StatusForbidden)
		return
	case !v.allow(r):
		http.Error(w, deniedByRule, http.StatusForbidden)
		return
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		h.Set("Allow", "GET, HEAD")
		http.Error(w, "stageline viewer: only GET and HEAD are served.", http.StatusMethodNotAllowed)
		return
	}
	query := r.URL.Query()
	p, status := v.answer(query)
	if query.Get("format") == "json" {
		writeJSON(w, status, p)
		return
	}
	if p.Live {
		h.Set("Refresh", refreshSeconds)
	}
	writePage(w, status, p)
}

func (v *Viewer) answer(query url.Values) (*page, int) {
	p := &page{}
	switch trace, run := strings.TrimSpace(query.Get("trace")), query.Get("run"); {
	case trace != "":
		id, ok := parseTraceID(trace)
		if !ok {
			return &page{Problem: badTrace}, http.StatusBadRequest
		}
		p.Lookup, p.TraceID = v.lookUpTrace(id), id.String()
	case run != "":
		id, err := strconv.ParseUint(run, 10, 64)
		if err != nil || id == 0 {
			return &page{Problem: badRun}, http.StatusBadRequest
		}
		p.Lookup, p.RunID = v.lookUpRun(id), id
	default:
		p.Overview, p.Route, p.Live = v.overview(), names.Clip(query.Get("route"), names.MaxLen), query.Has("live")
		if p.Route != "" {
			p.Overview.narrow(p.Route)
		}
		return p, http.StatusOK
	}
	if len(p.Lookup.Runs)+len(p.Lookup.InFlight) == 0 {
		p.Lookup, p.Problem = nil, notFound
		return p, http.StatusNotFound
	}
	p.Live = len(p.Lookup.InFlight) > 0
	return p, http.StatusOK
}

func parseTraceID(text string) (id lifecycle.TraceID, ok bool) {
	if parts := strings.SplitN(text, "-", 5); len(parts) == 4 {
		text = parts[1] // a traceparent, as Server-Timing has it
	}
	if len(text) != hex.EncodedLen(len(id)) {
		return id, false
	}
	_, err := hex.Decode(id[:], []byte(text))
	return id, err == nil && id != lifecycle.TraceID{}
}

func writeJSON(w http.ResponseWriter, status int, p *page) {
	var body []byte
	var err error
	switch {
	case p.Overview != nil:
		body, err = json.Marshal(p.Overview)
	case p.Lookup != nil:
		body, err = json.Marshal(p.Lookup)
	default:
		body, err = json.Marshal(problem{p.Problem})
	}
	write(w, status, "application/json", append(body, '\n'), err)
}

func write(w http.ResponseWriter, status int, contentType string, body []byte, err error) {
	if err != nil {
		http.Error(w, "stageline viewer: "+err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has left needs no answer
}
