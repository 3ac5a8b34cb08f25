package spandata

import (
	"math"
	"strings"
	"unicode/utf8"

	"go.opentelemetry.io/otel/attribute"
	"google.golang.org/protobuf/encoding/protowire"
)

// The fields of OTLP's messages, as opentelemetry/proto/common/v1/common.proto numbers them.
const (
	attrKey, attrValue protowire.Number = 1, 2

	valueString, valueBool, valueInt, valueDouble protowire.Number = 1, 2, 3, 4
	valueArray, valueMap, valueBytes              protowire.Number = 5, 6, 7

	listItems protowire.Number = 1
)

// appendTag is for the fields up to 15, whose tag is one byte.
func appendTag(b []byte, field protowire.Number, kind protowire.Type) []byte {
	return append(b, byte(field)<<3|byte(kind)) //nolint:gosec // Both are small constants.
}

// begin starts a message whose length is not known yet, and leaves one byte for it.
func begin(b []byte, field protowire.Number) (_ []byte, at int) {
	b = append(appendTag(b, field, protowire.BytesType), 0)
	return b, len(b)
}

// finish writes the length of the message that began at at.
func finish(b []byte, at int) []byte {
	if n := len(b) - at; n < 0x80 {
		b[at-1] = byte(n) //nolint:gosec // It is below 128.
		return b
	}
	return finishLong(b, at)
}

func finishLong(b []byte, at int) []byte {
	message := b[at:]
	length := uint64(len(message))
	more := protowire.SizeVarint(length) - 1
	b = append(b, message[:more]...) // only to make room
	copy(b[at+more:], message)
	protowire.AppendVarint(b[:at-1], length)
	return b
}

func appendBytes[T string | []byte](b []byte, field protowire.Number, data T) []byte {
	if b = appendTag(b, field, protowire.BytesType); len(data) < 0x80 {
		return append(append(b, byte(len(data))), data...) //nolint:gosec // It is below 128.
	}
	return append(protowire.AppendVarint(b, uint64(len(data))), data...)
}

// appendText mends invalid UTF-8, for which a collector refuses the whole request.
func appendText(b []byte, field protowire.Number, text string) []byte {
	if text == "" {
		return b
	}
	if !utf8.ValidString(text) {
		text = strings.ToValidUTF8(text, "\uFFFD")
	}
	return appendBytes(b, field, text)
}

func appendAttrs(b []byte, field protowire.Number, attrs []attribute.KeyValue) []byte {
	for i := range attrs {
		b = appendAttr(b, field, &attrs[i])
	}
	return b
}

func appendAttr(b []byte, field protowire.Number, attr *attribute.KeyValue) []byte {
	b, at := begin(b, field)
	b = appendText(b, attrKey, string(attr.Key))
	return finish(appendValue(b, attrValue, attr.Value), at)
}

func appendValue(b []byte, field protowire.Number, v attribute.Value) []byte {
	b, at := begin(b, field)
	switch v.Type() {
	case attribute.STRING:
		if text := v.AsString(); utf8.ValidString(text) {
			b = appendBytes(b, valueString, text)
		} else {
			b = appendBytes(b, valueBytes, text)
		}
	case attribute.BOOL:
		b = protowire.AppendVarint(appendTag(b, valueBool, protowire.VarintType), protowire.EncodeBool(v.AsBool()))
	case attribute.INT64:
		b = protowire.AppendVarint(appendTag(b, valueInt, protowire.VarintType), uint64(v.AsInt64())) //nolint:gosec // As protobuf writes an int64.
	case attribute.FLOAT64:
		b = protowire.AppendFixed64(appendTag(b, valueDouble, protowire.Fixed64Type), math.Float64bits(v.AsFloat64()))
	case attribute.BYTESLICE:
		b = appendBytes(b, valueBytes, v.AsByteSlice())
	case attribute.BOOLSLICE:
		b = appendArray(b, v.AsBoolSlice(), attribute.BoolValue)
	case attribute.INT64SLICE:
		b = appendArray(b, v.AsInt64Slice(), attribute.Int64Value)
	case attribute.FLOAT64SLICE:
		b = appendArray(b, v.AsFloat64Slice(), attribute.Float64Value)
	case attribute.STRINGSLICE:
		b = appendArray(b, v.AsStringSlice(), attribute.StringValue)
	case attribute.SLICE:
		b = appendArray(b, v.AsSlice(), func(item attribute.Value) attribute.Value { return item })
	case attribute.MAP:
		var list int
		b, list = begin(b, valueMap)
		b = finish(appendAttrs(b, listItems, v.AsMap()), list)
	case attribute.EMPTY:
	}
	return finish(b, at)
}

func appendArray[T any](b []byte, items []T, value func(T) attribute.Value) []byte {
	b, at := begin(b, valueArray)
	for _, item := range items {
		b = appendValue(b, listItems, value(item))
	}
	return finish(b, at)
}
