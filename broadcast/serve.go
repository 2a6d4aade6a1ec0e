package broadcast

import (
	"cmp"
	"time"

	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// One answer holds up to so many batches, and stops growing at so many bytes.
const (
	batchesPerFetch = 128
	bytesPerFetch   = 512 << 10
	// readPerFetch includes the detached bodies that are left out.
	readPerFetch = 4 << 20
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
	read := 0
	if s := m.streams[step.Stream(fetch.Stream)]; s != nil {
		read = m.fill(served, s, fetch)
	}
	served.Unknown = m.head(step.Stream(fetch.Stream)) == 0
	frame := wire.Encode(&broadcastpb.Frame{Served: served})
	p.limiter.Spend(now, serveCost+max(len(frame), read))
	out.Send(p.id, frame)
	if len(served.Batches) > 0 {
		out.Count("repair_frames_sent", 1)
	}
}

func (m *Machine) fill(served *broadcastpb.Served, s *stream, fetch *broadcastpb.Fetch) (read int) {
	from, size, enough := fetch.Seq, 0, int(min(cmp.Or(fetch.Bytes, bytesPerFetch), bytesPerFetch))
	for seq := from; seq <= s.head && len(served.Batches) < batchesPerFetch && size < enough && read < readPerFetch; seq++ {
		d, ok := m.env.Store.Delivered(s.id, seq)
		if !ok {
			d.Seq = s.head + 1
		}
		batch := &broadcastpb.Batch{}
		if d.Seq != seq || !wire.Decode(d.Proof, batch) {
			if seq == from {
				served.Gone = &broadcastpb.Gone{First: d.Seq, Last: s.last.Batch(nil), Link: m.link(s)}
			}
			return read
		}
		if c := slot.Parse(batch); !fetch.Bare || c == nil || !c.Detached {
			batch.Body, batch.BodyDigest = d.Body, nil
		}
		served.Batches = append(served.Batches, batch)
		size, read = size+len(batch.Body)+len(d.Proof), read+len(d.Body)
	}
	return read
}

// link returns what keepLink stored, or nil.
func (m *Machine) link(s *stream) *broadcastpb.Batch {
	batch := &broadcastpb.Batch{}
	if value, ok := m.env.Store.Get(key(keyLink, s.id[:])); !ok || !wire.Decode(value, batch) {
		return nil
	}
	return batch
}
