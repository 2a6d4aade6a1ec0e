package broadcast

import (
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// A plain frame is relayed as it came. If releases differed on which ones they
// take, a liar could have one honest member send what the next rejects.
func TestARepeatedBodyIsTakenOnlyIfItIsEmpty(t *testing.T) {
	field := func(number protowire.Number, value string) string {
		return string(protowire.AppendString(protowire.AppendTag(nil, number, protowire.BytesType), value))
	}
	for repeat, want := range map[string]bool{"": true, "other": false} {
		var frame broadcastpb.Frame
		ok, plain := decodeFrame([]byte(field(fieldBatch, field(fieldBody, "body")+field(fieldBody, repeat))), &frame)
		if ok != want || plain != want || ok && string(frame.Batch.Body) != "body" {
			t.Errorf("with a second body %q: taken %t, plain %t, as %v", repeat, ok, plain, &frame)
		}
	}
}
