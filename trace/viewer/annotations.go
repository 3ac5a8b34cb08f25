package viewer

import (
	"strings"

	"github.com/stageline/stageline/lifecycle"
)

const (
	maxAnnotations     = 32
	maxAnnotationKey   = 128
	maxAnnotationValue = 256
	withheld           = "…"
)

type annotation struct {
	command    int
	key, value textRange
}

func (r *run) fillAnnotations(rec *lifecycle.Record) {
	kept := rec.Annotations[:min(len(rec.Annotations), maxAnnotations)]
	r.droppedAnnotations = len(rec.Annotations) - len(kept)
	for i := range kept {
		a, value := &kept[i], withheld
		if !holdsLiterals(a.Key) {
			value = a.Value
		}
		r.annotations = append(r.annotations, annotation{
			r.commandAt(a.Stage, a.Command), r.keep(a.Key, maxAnnotationKey), r.keep(value, maxAnnotationValue),
		})
	}
}

// holdsLiterals reports the keys under which OpenTelemetry's conventions put a
// statement's parameters, a part of a URL, a header or a password. SQL statements
// and whole URLs are summaries in the record already.
func holdsLiterals(key string) bool {
	switch key {
	case "url.original", "url.path", "url.query", "url.fragment", "http.target", "db.connection_string", "graphql.document":
		return true
	}
	for _, prefix := range [...]string{
		"db.query.parameter.", "db.operation.parameter.", "http.request.header.", "http.response.header.",
		"rpc.request.metadata.", "rpc.grpc.request.metadata.", "rpc.response.metadata.", "rpc.grpc.response.metadata.",
	} {
		if strings.HasPrefix(key, prefix) {
			return true
		}
	}
	return false
}

func (r *run) annotationsOf(command int) []annotationView {
	views := []annotationView{}
	for _, a := range r.annotations {
		if a.command == command {
			views = append(views, annotationView{r.textOf(a.key), r.textOf(a.value)})
		}
	}
	return views
}
