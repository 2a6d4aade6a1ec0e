// Package wire holds the protobuf formats that peerd sends and stores, one
// subpackage a protocol. `make generate` rebuilds them.
//
// A signature covers bytes, never a re-encoding: a signed structure travels as
// a bytes field and is parsed after it is verified.
package wire

import "google.golang.org/protobuf/proto"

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
