package spandata

import (
	"strings"

	"go.opentelemetry.io/otel/attribute"
)

// limitValue returns v with its texts cut to length characters, without the lists
// and maps that lie deeper than depth, and with the last value of each key of a map.
// A negative limit is none.
func limitValue(v attribute.Value, length, depth int) attribute.Value {
	switch v.Type() {
	case attribute.STRING:
		return attribute.StringValue(cutText(v.AsString(), length))
	case attribute.BYTESLICE:
		if length >= 0 {
			data := v.AsByteSlice()
			return attribute.ByteSliceValue(data[:min(len(data), length)])
		}
		return v
	case attribute.EMPTY, attribute.BOOL, attribute.INT64, attribute.FLOAT64:
		return v
	default:
		if depth == 0 {
			return attribute.Value{}
		}
		return limitItems(v, length, depth-1)
	}
}

func limitItems(v attribute.Value, length, depth int) attribute.Value {
	switch {
	case v.Type() == attribute.STRINGSLICE && length >= 0:
		items := v.AsStringSlice()
		for i := range items {
			items[i] = cutText(items[i], length)
		}
		return attribute.StringSliceValue(items)
	case v.Type() == attribute.SLICE:
		items := v.AsSlice()
		for i := range items {
			items[i] = limitValue(items[i], length, depth)
		}
		return attribute.SliceValue(items...)
	case v.Type() == attribute.MAP:
		var last []attribute.KeyValue
		items := v.AsMap() // sorted by key
		for i, item := range items {
			if i+1 == len(items) || items[i+1].Key != item.Key {
				last = append(last, attribute.KeyValue{Key: item.Key, Value: limitValue(item.Value, length, depth)})
			}
		}
		return attribute.MapValue(last...)
	}
	return v
}

// cutText also drops the invalid bytes of a text that has more bytes than the limit.
func cutText(text string, limit int) string {
	if limit < 0 || len(text) <= limit {
		return text
	}
	text = strings.ToValidUTF8(text, "")
	for i := range text {
		if limit--; limit < 0 {
			return text[:i]
		}
	}
	return text
}
