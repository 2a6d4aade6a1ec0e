package broadcast

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/blob"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
)

// So many of a stream's next batches may have their chunks fetched, but beyond the second only
// small ones: each of those is too short to keep a link busy.
const pullAhead = 8

// advance delivers what it can of s, and then of the streams that waited for it.
func (m *Machine) advance(now time.Duration, s *stream, out *step.Output) {
	source := s.source
	for queue := []*stream{s}; len(queue) > 0; queue = queue[1:] {
		if m.deliverNext(now, queue[0], out) {
			queue = append(queue, source.unblock()...)
		}
	}
}

// deliverNext delivers the batches of s whose turn has come, and reports whether
// there were any.
func (m *Machine) deliverNext(now time.Duration, s *stream, out *step.Output) bool {
	if m.waitsForEarlier(s) {
		s.block()
		return false
	}
	head := s.head
	for e := s.entries[head+1]; e.complete() && (!e.large() || e.blob.Here()); e = s.entries[head+1] {
		head++
		m.deliver(s, e, out)
	}
	moved := head > s.head
	if moved {
		m.setHead(now, s, head, out)
	}
	for seq := head + 1; seq <= head+pullAhead && s.entries[seq].complete(); seq++ {
		if e := s.entries[seq]; e.large() && (seq <= head+2 || e.pullWeight() == 1) {
			m.beginPull(s, e, out)
		}
	}
	m.pullBodies(s, out)
	return moved
}

// waitsForEarlier reports whether the first batch of s names a batch, from before
// its source restarted, that this member has yet to deliver.
func (m *Machine) waitsForEarlier(s *stream) bool {
	first := s.entries[1]
	return s.head == 0 && first != nil && !s.unchained && !m.follows(first.header)
}

// follows reports whether the batch that c names as the one before it, if any, is
// behind this member. Only a stream of the same source and guarantee counts: a
// reliable batch must not depend on one that some members may never get.
func (m *Machine) follows(c *slot.SignedHeader) bool {
	if c.AfterSeq == 0 {
		return true
	}
	s := m.streams[c.AfterStream]
	return s != nil && s.head >= c.AfterSeq && s.source.id == c.Source && s.last.Guarantee == c.Guarantee
}

func (s *stream) block() {
	if !s.blocked {
		s.blocked, s.source.blocked = true, append(s.source.blocked, s)
	}
}

// unblock returns the blocked streams, for another try.
func (s *source) unblock() (streams []*stream) {
	streams, s.blocked = s.blocked, nil
	for _, waiting := range streams {
		waiting.blocked = false
	}
	return streams
}

func (m *Machine) deliver(s *stream, e *entry, out *step.Output) {
	c := e.header
	proof := c.Batch(nil)
	proof.Certificate = e.certificate
	out.Deliver(step.Delivery{
		Source: c.Source, Guarantee: c.Guarantee, Stream: s.id, Seq: c.Seq,
		Body: e.body, Count: e.count, Blob: e.blob.Name, Proof: wire.Encode(proof),
	})
	if c.Guarantee == step.Reliable {
		s.source.forgetVote(c, out)
	}
	keepLink(c, out)
	m.release(s, e, out)
	s.last = c
	if c.Seq > recentBatches {
		delete(s.entries, c.Seq-recentBatches)
	}
}

// release frees what an entry holds, leaving enough to recognise copies by.
func (m *Machine) release(s *stream, e *entry, out *step.Output) {
	e.unshareBody(out)
	if e.pulled {
		s.source.pulls -= e.pullWeight()
	}
	m.charge(s, e, 0)
	e.body, e.blob, e.senders, e.pulled = nil, blob.Pending{}, nil, false
}

// discard drops a batch from memory, with any chunks fetched for it.
func (m *Machine) discard(s *stream, seq uint64, out *step.Output) {
	if e := s.entries[seq]; e != nil {
		e.blob.Abandon(&out.Early)
		m.endBodyPull(s, e, out)
		m.release(s, e, out)
		delete(s.entries, seq)
	}
}

// pullWeight is what a large payload takes of its source's pullsPerSource.
func (e *entry) pullWeight() int {
	if e.blob.Manifest.Size <= smallPayload {
		return 1
	}
	return 2
}

func (m *Machine) beginPull(s *stream, e *entry, out *step.Output) {
	if e.blob.Stage != blob.Announced {
		return
	}
	if s.source.pulls+e.pullWeight() > pullsPerSource {
		s.block()
		return
	}
	s.source.pulls += e.pullWeight()
	e.pulled = true
	upstream := m.router.Upstream(s.source.id, routing.PlanIDFrom(e.header.Plan))
	// Whoever was first with the header is alive, and has been pulling longer
	// than we have. So the suppliers form a tree, along the routes.
	e.blob.Pull(step.Pull{
		Source: s.source.id, From: slices.Concat(e.senders, upstream), Notify: step.Broadcast, Stream: s.id, Seq: e.header.Seq,
	}, &out.Early)
}

// pulling returns the batch whose chunks are being fetched into the named blob, or nil.
func (m *Machine) pulling(name step.Blob) (*stream, *entry) {
	for _, s := range m.active {
		for ahead := uint64(1); ahead <= pullAhead; ahead++ {
			if e := s.entries[s.head+ahead]; e != nil && e.blob.Stage == blob.Pulling && e.blob.Name == name {
				return s, e
			}
		}
	}
	return nil, nil
}

func (m *Machine) pulled(now time.Duration, name step.Blob, out *step.Output) {
	if s, e := m.pulling(name); e != nil {
		e.blob.Arrived()
		m.advance(now, s, out)
	}
}

// starve drops a stream whose payload nobody supplies, if others wait for their turn.
// Or a source could keep a certified payload from some members, behind false ones.
func (m *Machine) starve(now time.Duration, note step.Starved, out *step.Output) {
	if e := m.bodyPulls[note.Blob]; e != nil {
		m.starveBody(now, e)
	}
	s, e := m.pulling(note.Blob)
	if e == nil {
		return
	}
	e.starvedAt = now
	if source := s.source; note.For >= starvedLife && (source.revoked || source.pulls >= pullsPerSource-1 && len(source.blocked) > 0) {
		m.deactivate(s, out)
		for _, waiting := range source.unblock() {
			m.advance(now, waiting, out)
		}
	}
}

// dropRevoked frees the memory of sources that have been revoked. Repair brings back
// what a certificate still vouches for.
func (m *Machine) dropRevoked(out *step.Output) {
	var newly []*source
	for _, s := range m.sources {
		if !s.revoked && s.id != m.env.Self && m.router.View().IsRevoked(s.id) {
			s.revoked, newly = true, append(newly, s)
		}
	}
	if len(newly) == 0 {
		return
	}
	for _, w := range m.wants {
		m.dropOffers(w, func(o *offer) bool { return slices.Contains(newly, m.sources[o.source]) })
	}
	for _, id := range sortedStreams(m.active) {
		if s := m.active[id]; slices.Contains(newly, s.source) {
			m.deactivate(s, out)
		}
	}
}

// expire empties the memory of streams that stand still. Repair brings back
// whatever was worth having.
func (m *Machine) expire(now time.Duration, out *step.Output) {
	for _, id := range sortedStreams(m.active) {
		s := m.active[id]
		expires := s.moved + idleLife
		if e := s.entries[s.head+1]; e != nil && e.blob.Stage == blob.Pulling {
			expires = max(s.moved, e.arrived) + pullLife
			if !e.starved(now) && len(s.source.blocked) == 0 {
				expires = max(expires, now+idleLife) // the link is slow, and nothing waits for its place
			}
		}
		if o := m.sendQueue(step.Reliable); o.stream == id && len(o.uncertified) > 0 {
			expires = now + idleLife
		}
		if expires <= now {
			m.deactivate(s, out)
		} else {
			m.upkeep.Set(expires)
		}
	}
}

func (m *Machine) deactivate(s *stream, out *step.Output) {
	for _, seq := range slices.Sorted(maps.Keys(s.entries)) {
		m.discard(s, seq, out)
	}
	s.entries, s.tip, s.blocked = nil, 0, false
	s.source.blocked = slices.DeleteFunc(s.source.blocked, func(other *stream) bool { return other == s })
	delete(m.active, s.id)
	if s.head == 0 {
		delete(m.streams, s.id)
		delete(m.changed, s.id)
	}
}

// skip gives up on the batches of s before first, and says so in the log.
func (m *Machine) skip(now time.Duration, s *stream, first uint64, out *step.Output) {
	for _, seq := range slices.Sorted(maps.Keys(s.entries)) {
		if seq < first {
			m.discard(s, seq, out)
		}
	}
	out.Deliver(step.Delivery{
		Source: s.source.id, Guarantee: s.last.Guarantee, Stream: s.id, Seq: s.head + 1, Lost: first - 1 - s.head,
	})
	m.setHead(now, s, first-1, out)
	s.source.forgetVotes(voteKey(s.last, 0), voteKey(s.last, first), out)
	for _, waiting := range append(s.source.unblock(), s) {
		m.advance(now, waiting, out)
	}
}
