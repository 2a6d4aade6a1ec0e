// Package wire holds the protobuf formats that peerd sends and stores, one
// subpackage a protocol. `make generate` rebuilds them.
//
// A signature covers bytes, never a re-encoding: a signed structure travels as
// a bytes field and is parsed after it is verified.
package wire

import (
	"slices"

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
// of data. That spares a large value from being copied.
func DecodeAround(data []byte, m proto.Message, field protowire.Number) (value []byte, ok bool) {
	for rest := data; len(rest) > 0; {
		number, kind, n := protowire.ConsumeField(rest)
		if n < 0 {
			return nil, false
		}
		if number == field && kind == protowire.BytesType {
			_, _, tag := protowire.ConsumeTag(rest)
			value, _ = protowire.ConsumeBytes(rest[tag:])
			return value, Decode(slices.Concat(data[:len(data)-len(rest)], rest[n:]), m)
		}
		rest = rest[n:]
	}
	return nil, Decode(data, m)
}
