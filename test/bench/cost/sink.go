//go:build unix

package main

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"net/http"
	"sync"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/encoding/protowire"
)

// sink counts what arrives over OTLP. It decodes no more than it must, since it
// shares the cores with the process that is measured.
type sink struct {
	mu    sync.Mutex
	total received
}

type received struct {
	bytes, spans int
	// requests counts server spans, and slow those for slowPath.
	requests, slow int
}

// These are field numbers in OTLP's messages.
const (
	resourceSpansField = 1
	scopeSpansField    = 2
	spansField         = 2
	nameField          = 5
	kindField          = 6
)

func (s *sink) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := make([]byte, max(r.ContentLength, 0))
	if _, err := io.ReadFull(r.Body, body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total.bytes += len(body)
	each(body, resourceSpansField, func(resource []byte) {
		each(resource, scopeSpansField, func(scope []byte) { each(scope, spansField, s.total.add) })
	})
}

func (r *received) add(span []byte) {
	var closeLine, server bool
	each(span, nameField, func(name []byte) { closeLine = string(name) == "close" })
	each(span, kindField, func(kind []byte) { server = tracepb.Span_SpanKind(kind[0]) == tracepb.Span_SPAN_KIND_SERVER })
	if !closeLine {
		r.spans++
	}
	if server {
		r.requests++
		if bytes.Contains(span, []byte(slowPath)) {
			r.slow++
		}
	}
}

// each calls fn with the value of every field of that number in message.
func each(message []byte, field protowire.Number, fn func(value []byte)) {
	for len(message) > 0 {
		number, kind, n := protowire.ConsumeField(message)
		if n < 0 {
			return // the spans that follow are then missing from the count
		}
		if number == field {
			value := message[protowire.SizeTag(number):n]
			if kind == protowire.BytesType {
				value, _ = protowire.ConsumeBytes(value)
			}
			fn(value)
		}
		message = message[n:]
	}
}

func (s *sink) received() received {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}

// check fails if a span was dropped. Where few requests are sampled, their number
// is known only within chance, but every trace must be whole.
func (r received) check(c contender, m measurement) error {
	p, quick := c.ratio(), float64(m.Requests-m.Slow)
	want, chance := p*quick, 6*math.Sqrt(quick*p*(1-p))
	switch {
	case r.slow != m.Slow:
		return fmt.Errorf("the sink has the traces of %d slow requests, of %d", r.slow, m.Slow)
	case math.Abs(float64(r.requests-r.slow)-want) > chance:
		return fmt.Errorf("the sink has the traces of %d quick requests, and %.0f were to be sampled", r.requests-r.slow, want)
	case r.spans != r.requests*c.spans():
		return fmt.Errorf("the sink has %d spans for %d requests of %d spans each", r.spans, r.requests, c.spans())
	}
	return nil
}
