package payload

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/payloadpb"
)

func manifestOf(data []byte) *Manifest {
	m := &Manifest{}
	for chunk := range slices.Chunk(data, ChunkBytes) {
		m.Add(chunk)
	}
	return m
}

func TestLimits(t *testing.T) {
	one := func(topic string, size int) []byte { return Append(nil, Message{topic, make([]byte, size)}) }
	large := func(size int64, chunks int) []byte {
		return (&Manifest{Size: size, Leaves: make([]byte, 32*chunks)}).Body()
	}
	for name, c := range map[string]struct {
		body  []byte
		valid bool
	}{
		"nothing":              {nil, false},
		"an empty message":     {one("", 0), true},
		"the largest inline":   {one("", MaxInlineBytes), true},
		"a byte more":          {one("", MaxInlineBytes+1), false},
		"the longest topic":    {one(strings.Repeat("t", bounds.MaxTopicBytes), 0), true},
		"a longer topic":       {one(strings.Repeat("t", bounds.MaxTopicBytes+1), 0), false},
		"an escape in a topic": {one("\x1b[2J", 0), false},
		"the most messages":    {bytes.Repeat(one("", 0), MaxMessages), true},
		"one more":             {bytes.Repeat(one("", 0), MaxMessages+1), false},
		"the largest payload":  {large(MaxBytes, 1024), true},
		"a larger payload":     {large(MaxBytes+1, 1025), false},
		"a leaf missing":       {large(MaxBytes, 1023), false},
		"large beside small":   {append(large(MaxBytes, 1024), one("", 0)...), false},
	} {
		if _, _, err := Check(c.body); (err == nil) != c.valid {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAManifestAcceptsOnlyItsOwnChunks(t *testing.T) {
	data := append(bytes.Repeat([]byte{1}, ChunkBytes), 2, 3)
	_, m, err := Check(manifestOf(data).Body())
	if err != nil || !m.Verify(0, data[:ChunkBytes]) || !m.Verify(1, data[ChunkBytes:]) {
		t.Fatalf("its own chunks are refused: %v", err)
	}
	if m.Verify(1, []byte{2, 4}) || m.Verify(0, data[ChunkBytes:]) || m.Verify(2, nil) || m.Verify(-1, nil) {
		t.Error("a wrong chunk is accepted")
	}
}

// FuzzBody holds the reader that works in place against the generated one.
func FuzzBody(f *testing.F) {
	f.Add(Append(Append(nil, Message{"t", []byte("one")}), Message{}))
	f.Add(manifestOf(make([]byte, ChunkBytes+1)).Body())
	f.Fuzz(func(t *testing.T, body []byte) {
		var messages []Message
		if _, _, err := Visit(body, func(_ int, m Message) { messages = append(messages, m) }); err != nil {
			return
		}
		var pb payloadpb.Body
		same := func(m Message, p *payloadpb.Message) bool { return m.Topic == p.Topic && bytes.Equal(m.Data, p.Data) }
		if !wire.Decode(body, &pb) || !slices.EqualFunc(messages, pb.Messages, same) {
			t.Errorf("read %v, where protobuf reads %v", messages, pb.Messages)
		}
	})
}
