package broadcast

import (
	"time"

	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// headerAt returns what this member holds for a place in a stream, or nil.
func (m *Machine) headerAt(id step.Stream, seq uint64) *slot.SignedHeader {
	s := m.streams[id]
	if s == nil {
		return nil
	}
	if c := s.inMemory(seq); c != nil || seq > s.head {
		return c
	}
	var proof broadcastpb.Batch
	if d, ok := m.env.Store.Delivered(id, seq); ok && d.Seq == seq && wire.Decode(d.Proof, &proof) {
		return slot.Read(&proof)
	}
	return nil
}

func (s *stream) inMemory(seq uint64) *slot.SignedHeader {
	if e := s.entries[seq]; e != nil {
		return e.header
	}
	if s.last.Seq == seq {
		return s.last
	}
	return nil
}

func (m *Machine) accuse(first, second *slot.SignedHeader, out *step.Output) {
	out.Tell(step.Evidence, step.Equivocation{Proof: &broadcastpb.Equivocation{First: first.Batch(nil), Second: second.Batch(nil)}})
}

// compare shows a neighbor this member's batch if the neighbor seems to hold
// another for that place. It catches a source that told each half of the cluster
// one thing, with no relay that saw both.
func (m *Machine) compare(now time.Duration, p *peer, s *stream, head *broadcastpb.Head, out *step.Output) {
	if c := s.inMemory(head.Tip); c != nil && shortDigest(c) != head.TipDigest && p.limiter.Allow(now, serveCost) {
		out.Send(p.id, wire.Encode(&broadcastpb.Frame{Rival: c.Batch(nil)}))
	}
}

func (m *Machine) takeRival(now time.Duration, p *peer, batch *broadcastpb.Batch, out *step.Output) {
	c := slot.Read(batch)
	if c == nil || !p.limiter.Allow(now, serveCost) {
		return
	}
	if mine := m.headerAt(c.Stream, c.Seq); mine != nil && mine.Digest != c.Digest && c.Verify(m.env.Cluster) {
		m.accuse(mine, c, out)
	}
}
