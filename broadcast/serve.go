package broadcast

import (
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// One answer holds up to so many batches, and stops growing at so many bytes.
const (
	batchesPerFetch = 128
	bytesPerFetch   = 512 << 10
)

// serve answers a neighbor's fetch from the delivery log.
func (m *Machine) serve(now time.Duration, p *peer, fetch *broadcastpb.Fetch, out *step.Output) {
	if len(fetch.Stream) != len(step.Stream{}) {
		return
	}
	served := &broadcastpb.Served{Stream: fetch.Stream}
	if !p.limiter.Available(now) { // an empty answer sends the neighbor elsewhere
		out.Send(p.id, wire.Encode(&broadcastpb.Frame{Served: served}))
		return
	}
	if s := m.streams[step.Stream(fetch.Stream)]; s != nil {
		m.fill(served, s, fetch.Seq)
	}
	served.Unknown = m.head(step.Stream(fetch.Stream)) == 0
	frame := wire.Encode(&broadcastpb.Frame{Served: served})
	p.limiter.Spend(now, serveCost+len(frame))
	out.Send(p.id, frame)
	if len(served.Batches) > 0 {
		out.Count("repair_frames_sent", 1)
	}
}

func (m *Machine) fill(served *broadcastpb.Served, s *stream, from uint64) {
	size := 0
	for seq := from; seq <= s.head && len(served.Batches) < batchesPerFetch && size < bytesPerFetch; seq++ {
		d, ok := m.env.Store.Delivered(s.id, seq)
		if !ok {
			d.Seq = s.head + 1
		}
		batch := &broadcastpb.Batch{}
		if d.Seq != seq || !wire.Decode(d.Proof, batch) {
			if seq == from {
				served.Gone = &broadcastpb.Gone{First: d.Seq, Last: s.last.Batch(nil), Link: m.link(s)}
			}
			return
		}
		batch.Body, batch.BodyDigest = d.Body, nil
		served.Batches = append(served.Batches, batch)
		size += len(d.Body) + len(d.Proof)
	}
}

// link returns what keepLink stored, or nil.
func (m *Machine) link(s *stream) *broadcastpb.Batch {
	batch := &broadcastpb.Batch{}
	if value, ok := m.env.Store.Get(key(keyLink, s.id[:])); !ok || !wire.Decode(value, batch) {
		return nil
	}
	return batch
}
