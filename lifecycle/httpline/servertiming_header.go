package httpline

import (
	"slices"
	"strings"
)

const serverTimingHeader = "Server-Timing"

func (w *writer) addTiming(value string) {
	h := w.Header()
	// The slice is clipped, since a handler may have put one there that others share.
	h[serverTimingHeader], w.timing = append(slices.Clip(h[serverTimingHeader]), value), value
}

// sendTiming makes the header final, and takes our entries back out of the map.
func (w *writer) sendTiming(status int) {
	w.ResponseWriter.WriteHeader(status)
	w.removeTiming()
}

func (w *writer) removeTiming() {
	h := w.Header()
	values := h[serverTimingHeader]
	switch last := len(values) - 1; {
	case w.timing == "" || last < 0 || values[last] != w.timing:
	case last == 0:
		delete(h, serverTimingHeader)
	default:
		h[serverTimingHeader] = values[:last:last]
	}
	w.timing = ""
}

// timingMustGo reports whether our entries are to leave the header's map once it
// is final, so that a cache inside the wrapper does not replay them to others.
// Only the server's own writers are known to have taken a copy by then.
func (w *writer) timingMustGo() bool {
	return w.timing != "" && (isServerWriter(w.ResponseWriter) || w.timingIsTrailer())
}

// timingIsTrailer reports whether the handler has announced Server-Timing as a
// trailer, where the server would repeat whatever is left under that name.
func (w *writer) timingIsTrailer() bool {
	return w.timing != "" && slices.ContainsFunc(w.Header()["Trailer"], func(v string) bool {
		return strings.Contains(strings.ToLower(v), "server-timing")
	})
}
