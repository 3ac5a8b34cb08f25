package exporters

import (
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/stageline/stageline/internal/encoded"
)

// batch holds the spans of one request to a collector.
type batch struct {
	sdk     []sdktrace.ReadOnlySpan
	encoded []encodedSpans
	amount

	due    time.Time     // when it leaves even if it is not full
	sealed bool          // it takes no more spans, and may leave
	done   chan struct{} // made by a flush, and closed when every span is counted
}

// amount measures spans.
type amount struct{ spans, bytes int }

func (a amount) plus(b amount) amount  { return amount{a.spans + b.spans, a.bytes + b.bytes} }
func (a amount) minus(b amount) amount { return amount{a.spans - b.spans, a.bytes - b.bytes} }
func (a amount) exceeds(b amount) bool { return a.spans > b.spans || a.bytes > b.bytes }

// encodedSpans are the spans of one scope, as [encoded.Sink] takes them.
type encodedSpans struct {
	scope encoded.Scope
	data  []byte
}

// maxSpareBytes bounds the buffers that a queue keeps for reuse.
const maxSpareBytes = 2 << 20

// spareBatches are batches that have been sent. A sync.Pool would lose them, since
// a busy process collects garbage more often than it fills a batch. Only a queue
// and its goroutine ever see a batch.
type spareBatches struct {
	list  []*batch
	bytes int
}

func (s *spareBatches) take() *batch {
	last := len(s.list) - 1
	if last < 0 {
		return new(batch)
	}
	b := s.list[last]
	s.list, s.bytes = slices.Delete(s.list, last, last+1), s.bytes-b.bufferBytes()
	return b
}

func (s *spareBatches) put(b *batch) {
	if size := b.bufferBytes(); s.bytes+size <= maxSpareBytes {
		clear(b.sdk)
		*b = batch{sdk: b.sdk[:0], encoded: b.encoded[:0]}
		s.list, s.bytes = append(s.list, b), s.bytes+size
	}
}

// bufferBytes is about how much memory b holds when it is empty.
func (b *batch) bufferBytes() int {
	const structSize, interfaceSize = 256, 16
	size := structSize + interfaceSize*cap(b.sdk)
	for _, e := range b.encoded[:cap(b.encoded)] {
		size += cap(e.data)
	}
	return size
}

func (b *batch) addSpan(s sdktrace.ReadOnlySpan, size int) {
	b.sdk = append(b.sdk, s)
	b.amount = b.plus(amount{1, size})
}

func (b *batch) addEncoded(scope encoded.Scope, data []byte, n int) {
	i := slices.IndexFunc(b.encoded, func(e encodedSpans) bool { return e.scope == scope })
	if i < 0 {
		// Growing within the capacity finds the buffer of the batch's last use.
		i = len(b.encoded)
		b.encoded = slices.Grow(b.encoded, 1)[:i+1]
		b.encoded[i] = encodedSpans{scope, b.encoded[i].data[:0]}
	}
	b.encoded[i].data = append(b.encoded[i].data, data...)
	b.amount = b.plus(amount{n, len(data)})
}

// halves divides the spans of a batch that has at least two.
func (b *batch) halves() [2]*batch {
	halves := [2]*batch{{}, {}}
	next := func() *batch {
		if halves[0].spans < b.spans/2 {
			return halves[0]
		}
		return halves[1]
	}
	for _, s := range b.sdk {
		next().addSpan(s, sizeOf(s))
	}
	for _, e := range b.encoded {
		eachEncoded(e.data, func(span []byte) { next().addEncoded(e.scope, span, 1) })
	}
	return halves
}

// eachEncoded calls fn with each span of data, including its tag and length.
func eachEncoded(data []byte, fn func(span []byte)) {
	for len(data) > 0 {
		_, _, n := protowire.ConsumeField(data)
		if n < 0 {
			n = len(data)
		}
		fn(data[:n])
		data = data[n:]
	}
}

// These are the bytes that OTLP needs at most for the parts other than text.
const (
	spanOverhead  = 96
	eventOverhead = 24
	linkOverhead  = 48
	valueOverhead = 16
)

// sizeOf estimates how large s is once encoded.
func sizeOf(s sdktrace.ReadOnlySpan) int {
	size := spanOverhead + len(s.Name()) + len(s.Status().Description) +
		len(s.SpanContext().TraceState().String()) + sizeOfAttributes(s.Attributes())
	for _, e := range s.Events() {
		size += eventOverhead + len(e.Name) + sizeOfAttributes(e.Attributes)
	}
	for _, l := range s.Links() {
		size += linkOverhead + len(l.SpanContext.TraceState().String()) + sizeOfAttributes(l.Attributes)
	}
	return size
}

func sizeOfAttributes(attrs []attribute.KeyValue) (size int) {
	for _, kv := range attrs {
		size += len(kv.Key) + sizeOfValue(kv.Value)
	}
	return size
}

func sizeOfValue(v attribute.Value) int {
	size := valueOverhead
	switch v.Type() {
	case attribute.STRING:
		size += len(v.AsString())
	case attribute.BYTESLICE:
		size += len(v.AsByteSlice())
	case attribute.BOOLSLICE:
		size += valueOverhead * len(v.AsBoolSlice())
	case attribute.INT64SLICE:
		size += valueOverhead * len(v.AsInt64Slice())
	case attribute.FLOAT64SLICE:
		size += valueOverhead * len(v.AsFloat64Slice())
	case attribute.STRINGSLICE:
		for _, s := range v.AsStringSlice() {
			size += valueOverhead + len(s)
		}
	case attribute.SLICE:
		for _, element := range v.AsSlice() {
			size += sizeOfValue(element)
		}
	case attribute.MAP:
		size += sizeOfAttributes(v.AsMap())
	}
	return size
}
