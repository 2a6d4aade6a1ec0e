package misbehave

import (
	"encoding/binary"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// A spammer sends each neighbor a volley of five frames this often.
const spamEvery = 5 * time.Millisecond

// spammer floods its neighbors with whatever costs them most. Its batches are
// validly signed, so they cannot be told from honest ones, but can never be delivered: each
// lacks the batch before it, its payload or its certificate.
type spammer struct {
	step.Machine
	env       step.Env
	neighbors []member.ID
	next      time.Duration
}

func (s *spammer) Deadline() time.Duration { return min(s.next, s.Machine.Deadline()) }

func (s *spammer) Step(now time.Duration, event step.Event, out *step.Output) {
	s.Machine.Step(now, event, out)
	if neighbors, ok := event.(step.Neighbors); ok {
		s.neighbors = neighbors.IDs
	}
	if s.next > now {
		return
	}
	s.next = now + spamEvery
	for _, frame := range s.volley() {
		for _, id := range s.neighbors {
			out.Early.Send(id, frame)
		}
	}
}

func (s *spammer) volley() [][]byte {
	batch := func(g step.Guarantee, seq uint64, body []byte) []byte {
		header := slot.Header{Guarantee: g, Boot: s.env.Boot, Nonce: s.env.Rand.Uint64(), Seq: seq}
		return wire.Encode(&broadcastpb.Frame{Batch: slot.Sign(s.env.Identity, header, body).Batch(body)})
	}
	unavailable := payload.Manifest{Size: 2 * payload.ChunkBytes, Leaves: s.noise(64)}
	have := &broadcastpb.Have{Summary: new(s.env.Rand.Uint64())}
	for range 32 {
		have.Heads = append(have.Heads, &broadcastpb.Head{Stream: s.noise(16), Seq: 1})
	}
	return [][]byte{
		batch(step.Signed, 2, payload.Append(nil, payload.Message{Data: s.noise(16 << 10)})),
		batch(step.Signed, 1, unavailable.Body()),
		batch(step.Reliable, 1, payload.Append(nil, payload.Message{})),
		wire.Encode(&broadcastpb.Frame{Have: have}),
		append([]byte{0}, s.noise(4<<10)...), // not protobuf
	}
}

func (s *spammer) noise(n int) []byte {
	b := make([]byte, 0, n)
	for len(b) < n {
		b = binary.LittleEndian.AppendUint64(b, s.env.Rand.Uint64())
	}
	return b
}
