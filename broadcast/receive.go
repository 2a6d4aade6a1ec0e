package broadcast

import (
	"bytes"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/internal/routing"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

// arrival is a batch from a neighbor, with its body, its certificate or both.
type arrival struct {
	batch *broadcastpb.Batch
	from  member.ID
	hop   *routingpb.Hop
	// plain is the frame itself, if it holds nothing but the batch and its body.
	plain []byte
	// fetched marks one that repair asked for. It is not passed on.
	fetched bool
}

func (m *Machine) takeBatch(now time.Duration, in arrival, out *step.Output) {
	c := slot.Parse(in.batch)
	if c == nil || len(in.batch.Body) > payload.MaxBodyBytes {
		m.reject(now, in.from, out)
		return
	}
	if c.Source == m.env.Self && !in.fetched {
		return // passing it on could show a certificate that is not on disk yet
	}
	e := m.known(c)
	if e == nil || e.body == nil && len(in.batch.Body) > 0 && c.Seq > m.head(c.Stream) {
		e = m.examine(now, c, in, out)
	}
	if e == nil {
		return
	}
	s := m.streams[e.header.Stream]
	if e.large() && len(in.batch.Body) > 0 && len(e.senders) <= m.config.Faults && !slices.Contains(e.senders, in.from) {
		e.senders = append(e.senders, in.from)
	}
	if (len(in.batch.Body) > 0 || e.header.Detached && in.batch.Certificate == nil) && !in.fetched {
		m.relayBody(now, e, e.header == c, in, out)
	}
	if in.batch.Certificate != nil {
		m.takeCertificate(now, e, in, out)
	}
	if e.header.Guarantee == step.Reliable && e.certificate == nil && e.header == c {
		m.vote(c, out)
	}
	m.advance(now, s, out)
}

// known returns the entry of which c is a copy. That spares the copies that
// arrive over the other routes from being hashed and verified.
func (m *Machine) known(c *slot.SignedHeader) *entry {
	if s := m.streams[c.Stream]; s != nil {
		if e := s.entries[c.Seq]; e != nil && bytes.Equal(e.header.Signature, c.Signature) {
			return e
		}
	}
	return nil
}

// examine verifies a batch that is news, and returns its entry. It returns nil
// if there is nothing more to do with it.
func (m *Machine) examine(now time.Duration, c *slot.SignedHeader, in arrival, out *step.Output) *entry {
	admitted := m.router.Admits(c.Source, in.hop)
	if !admitted && (in.batch.Certificate == nil || m.router.View().Lookup(c.Source) == nil) || m.forgotten(c) {
		return nil
	}
	source := m.source(c.Source)
	if !in.fetched && !source.limiter.Available(now) {
		out.Count("batches_refused", 1)
		return nil
	}
	if !c.Bind(in.batch) || !c.Verify(m.env.Cluster) {
		m.reject(now, in.from, out)
		return nil
	}
	// A certificate outlives its source's membership: some may have delivered on it.
	if !admitted && !m.certifies(c, in.batch.Certificate) {
		return nil
	}
	earlier := m.headerAt(c.Stream, c.Seq)
	if earlier != nil && earlier.Digest != c.Digest {
		m.accuse(earlier, c, out)
		// Only a certificate can overrule the batch that came first, and only once: two
		// certified rivals, each relayed anew whenever it won, would circle for ever.
		s := m.streams[c.Stream]
		if held := s.entries[c.Seq]; c.Seq <= s.head || held != nil && held.certificate != nil || !m.certifies(c, in.batch.Certificate) {
			return nil
		}
		m.discard(s, c.Seq, out)
	}
	if c.Seq <= m.head(c.Stream) {
		return nil
	}
	// Anyone can repeat a batch or take it apart, so the source pays only for what
	// is kept, and for each part once.
	e := m.hold(now, c, in.batch.Body, in.batch.Certificate, out)
	if !in.fetched && (e != nil || in.from == c.Source) {
		cost := len(in.batch.Body)
		if earlier == nil {
			cost += batchCost
		}
		source.limiter.Spend(now, cost)
	}
	return e
}

// hold keeps a verified batch in memory, if its source's share has room.
func (m *Machine) hold(now time.Duration, c *slot.SignedHeader, body []byte, certificate *broadcastpb.Certificate, out *step.Output) *entry {
	var count int
	var manifest *payload.Manifest
	if len(body) > 0 {
		var err error
		if count, manifest, err = payload.Check(body); err != nil {
			return nil
		}
	} else if c.Guarantee == step.Signed && !c.Detached {
		return nil
	}
	if c.Source != m.env.Self && !m.hasRoom(c, entryCost+len(body)) {
		// One that is delivered in this step needs no room, or a source could keep
		// a certified batch from some members by filling its own share.
		if len(body) == 0 || manifest != nil || !m.isNext(c) || !m.certifies(c, certificate) {
			out.Count("batches_refused", 1)
			return nil
		}
	}
	s := m.stream(now, c)
	e := s.entries[c.Seq]
	if e == nil {
		e = &entry{header: c, arrived: now}
		s.entries[c.Seq], s.tip = e, max(s.tip, c.Seq)
		m.noteChange(now, s)
	}
	if len(body) > 0 {
		m.endBodyPull(s, e, out)
		e.body, e.count, e.blob.Manifest = body, count, manifest
		if manifest != nil {
			e.blob.Name = step.BlobOf(c.Stream, c.Seq, body)
		}
	}
	m.charge(s, e, entryCost+len(e.body))
	return e
}

func (m *Machine) hasRoom(c *slot.SignedHeader, cost int) bool {
	held := m.source(c.Source).heldBytes + cost
	if m.isNext(c) {
		return held <= 2*heldPerSource
	}
	return held <= heldPerSource && m.heldBytes+cost <= heldInAll
}

func (m *Machine) isNext(c *slot.SignedHeader) bool {
	return c.Seq == m.head(c.Stream)+1 && m.follows(c)
}

func (m *Machine) charge(s *stream, e *entry, cost int) {
	s.source.heldBytes += cost - e.cost
	m.heldBytes += cost - e.cost
	e.cost = cost
}

// relayBody passes a batch on. Only the first arrival has been verified: a copy was
// recognised by its signature alone, so its body is checked before it is relayed.
func (m *Machine) relayBody(now time.Duration, e *entry, first bool, in arrival, out *step.Output) {
	if !e.bodyMark.Pending(e.route(in, nil)) {
		return
	}
	body := e.body
	if body == nil && !e.header.Detached {
		if c := slot.Read(in.batch); c.Digest != e.header.Digest {
			m.reject(now, in.from, out)
			return
		}
		body = in.batch.Body
	}
	message := e.route(in, e.relayed(body))
	if first && in.plain != nil && e.header.Detached == (len(in.batch.Body) == 0) {
		message.Encode = func() []byte { return in.plain }
	}
	m.spread(now, &out.Early, message, &e.bodyMark, out)
}

func (e *entry) route(in arrival, batch *broadcastpb.Batch) routing.Message {
	return routing.Message{
		Source: e.header.Source, Plan: routing.PlanIDFrom(e.header.Plan), From: in.from, Hop: in.hop,
		Encode: func() []byte { return wire.Encode(&broadcastpb.Frame{Batch: batch}) },
	}
}

func (m *Machine) spread(now time.Duration, effects *step.Effects, message routing.Message, mark *routing.Mark, out *step.Output) {
	out.Count("broadcast_frames_sent", m.router.Spread(now, effects, message, mark))
}

func (m *Machine) reject(now time.Duration, from member.ID, out *step.Output) {
	out.Count("frames_rejected", 1)
	if p := m.peers[from]; p != nil {
		p.mutedUntil = now + mute
	}
}
