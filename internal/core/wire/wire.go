// Package wire holds the protobuf formats that peerd sends and stores, one
// subpackage a protocol. `make generate` rebuilds them.
//
// A signature covers bytes, never a re-encoding: a signed structure travels as
// a bytes field and is parsed after it is verified.
package wire

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Encode marshals a message that this program built.
//
// Marshalling fails only on a string that is not UTF-8. Strings are checked
// where they enter, so a failure here is a bug.
func Encode(m proto.Message) []byte {
	data, err := proto.MarshalOptions{Deterministic: true}.Marshal(m)
	if err != nil {
		panic(err)
	}
	return data
}

// Decode unmarshals a peer's bytes and reports whether they were well formed.
// Unknown fields are dropped, so that a peer cannot make us hold them.
func Decode(data []byte, m proto.Message) bool {
	return proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(data, m) == nil
}

// DecodeAround is Decode for all but one bytes field, which it returns as a slice
// of data. That spares a large value from being copied. If the field repeats, the
// later ones are decoded into m.
func DecodeAround(data []byte, m proto.Message, field protowire.Number) (value []byte, ok bool) {
	values, ok := DecodeAroundAll(data, m, 1, field)
	if len(values) == 0 {
		return nil, ok
	}
	return values[0], ok
}

// DecodeAroundAll is DecodeAround for the first limit values of a repeated field.
// The path leads to it through the messages that enclose it.
func DecodeAroundAll(data []byte, m proto.Message, limit int, path ...protowire.Number) (values [][]byte, ok bool) {
	c := cutter{limit: limit}
	rest, ok := c.cut(data, path)
	if !ok || !Decode(rest, m) {
		return nil, false
	}
	return c.values, true
}

type cutter struct {
	values [][]byte
	limit  int
}

// cut returns data without the values at path.
func (c *cutter) cut(data []byte, path []protowire.Number) (rest []byte, ok bool) {
	copied := 0 // data[:copied] is accounted for in rest
	for at := 0; at < len(data) && len(c.values) < c.limit; {
		number, kind, n := protowire.ConsumeField(data[at:])
		if n < 0 {
			return nil, false
		}
		start := at
		if at += n; number != path[0] || kind != protowire.BytesType {
			continue
		}
		rest, copied = append(rest, data[copied:start]...), at
		_, _, tag := protowire.ConsumeTag(data[start:])
		value, _ := protowire.ConsumeBytes(data[start+tag:])
		if len(path) == 1 {
			c.values = append(c.values, value)
		} else if value, ok = c.cut(value, path[1:]); ok {
			rest = protowire.AppendBytes(protowire.AppendTag(rest, number, kind), value)
		} else {
			return nil, false
		}
	}
	if copied == 0 {
		return data, true
	}
	return append(rest, data[copied:]...), true
}
