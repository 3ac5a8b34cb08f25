package trace

import (
	"strings"

	"go.opentelemetry.io/otel/attribute"

	"github.com/stageline/stageline/internal/names"
	"github.com/stageline/stageline/internal/redact"
	"github.com/stageline/stageline/internal/replay"
	"github.com/stageline/stageline/internal/summary"
	"github.com/stageline/stageline/lifecycle"
)

// maxAnnotations is the most that a record holds. The spans themselves have them all.
const maxAnnotations = 64

// recordAnnotations copies into the record what the commands and steps of one phase
// have set on their own spans.
func (t *runTracer) recordAnnotations(of phase) {
	for i := range t.commands {
		t.annotate(&t.commands[i], of)
	}
	for _, s := range t.steps {
		t.annotate(&s.part, of)
	}
}

func (t *runTracer) annotate(p *part, of phase) {
	if p.phase != of || !p.live && p.content == nil {
		return
	}
	stage, command, ok := t.locate(p)
	add := func(key attribute.Key, value attribute.Value) {
		if ok && len(t.rec.Annotations) < maxAnnotations {
			t.rec.Annotations = append(t.rec.Annotations, lifecycle.Annotation{
				Stage: stage, Command: command, Key: names.Clip(string(key), names.MaxLen), Value: annotationText(key, value),
			})
		}
	}
	var attrs []attribute.KeyValue
	var events []string
	if p.content != nil {
		attrs = p.content.Attrs
		for _, event := range p.content.Events {
			events = append(events, event.Name)
		}
	} else if span, ok := p.Span.(interface{ Attributes() []attribute.KeyValue }); ok {
		attrs, events = span.Attributes(), replay.EventNames(p.Span)
	}
	for _, attr := range attrs {
		add(attr.Key, attr.Value)
	}
	for _, name := range events {
		add("event", attribute.StringValue(name))
	}
}

// annotationText leaves out the literals of statements and URLs. Some libraries set
// those on the span that they find, instead of starting one.
func annotationText(key attribute.Key, value attribute.Value) string {
	text := value.String()
	switch {
	case key == "db.query.text", key == "db.statement":
		return summary.Statement("", text)
	case key == "url.full", key == "http.url":
		return summary.URL(text)
	case key == "url.query", strings.HasPrefix(string(key), "db.query.parameter."):
		return "…"
	}
	// The text is cut twice, so that redacting a long one takes little time.
	return names.Clip(redact.Text(names.Clip(text, maxStack)), names.MaxLen)
}
