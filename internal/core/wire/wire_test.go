package wire_test

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// Putting the values back must give what the library decodes.
func FuzzDecodeAround(f *testing.F) {
	const limit, fieldBlock, fieldBodies = 3, 2, 2
	for _, bodies := range [][][]byte{nil, {{}, []byte("b")}, {{1}, {2}, {3}, {4}}} {
		f.Add(wire.Encode(&pbftpb.PrePrepare{View: 7, Block: &pbftpb.Block{Header: []byte("h"), Bodies: bodies}}))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var got, want pbftpb.PrePrepare
		valid := wire.Decode(data, &want)
		bodies, ok := wire.DecodeAroundAll(data, &got, limit, fieldBlock, fieldBodies)
		if ok != valid || len(bodies) > limit {
			t.Fatalf("it is taken: %t, with %d values, and valid: %t", ok, len(bodies), valid)
		}
		if len(bodies) > 0 {
			got.Block.Bodies = append(bodies, got.Block.Bodies...)
		}
		if ok && !proto.Equal(&got, &want) {
			t.Errorf("got %v, want %v", &got, &want)
		}
	})
}
