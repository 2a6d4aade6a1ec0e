package sim

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// link is one direction of a connection.
type link struct {
	to *Member
	// remote is the run at the far end that the connection was made to.
	remote *run
	// streams keeps each machine's frames in order.
	streams [step.Protos]stream
	// freeAt is when the far end has taken in the last frame.
	freeAt time.Duration
	// heard and used are when a frame last came from the far end, and last came or went.
	heard, used time.Duration
}

// stream is one machine's share of a link.
type stream struct {
	queue   flow.SendQueue
	arrival time.Duration
}

// Partition splits the network: each group is a side, and the members left out
// form one more. Frames between sides vanish without a LinkDown.
func (w *World) Partition(groups ...[]*Member) {
	for _, m := range w.Members {
		m.side = 0
	}
	for i, group := range groups {
		for _, m := range group {
			m.side = i + 1
		}
	}
}

// LoseOneWay makes a share of the frames from one member to another vanish.
func (w *World) LoseOneWay(from, to *Member, share float64) { w.oneWay[[2]*Member{from, to}] = share }

// Heal ends a partition, and all one-way loss.
func (w *World) Heal() {
	w.Partition()
	clear(w.oneWay)
}

// Reaches reports whether both members are up and on one side.
func (m *Member) Reaches(other *Member) bool { return m.Up() && other.Up() && m.side == other.side }

func (m *Member) send(p step.Proto, send step.Send) {
	w := m.world
	if len(send.Data) > step.MaxFrameBytes {
		panic(fmt.Sprintf("%s: the %s machine sent a frame of %d bytes", m.Name, p, len(send.Data)))
	}
	if send.To.IsZero() {
		m.gossip(send.Data)
		return
	}
	refused := true
	for _, to := range w.byID[send.To] {
		refused = refused && !to.Up() && to.side == m.side
		if to.ID == m.ID {
			continue
		}
		if l := m.connect(to); l != nil && (w.Filter == nil || w.Filter(m, to, p, send.Data)) {
			m.enqueue(l, p, send)
		}
	}
	if refused {
		m.later(2*w.config.MaxDelay, func() { m.tellAll(step.LinkDown{Peer: send.To}) })
	}
}

// connect returns the link to another member, opening it if need be, or nil.
func (m *Member) connect(to *Member) *link {
	if !m.Reaches(to) || m.View.IsRevoked(to.ID) {
		return nil
	}
	if to.View.IsRevoked(m.ID) {
		if signature := to.View.Revocations[m.ID]; signature != nil {
			m.Tell(step.Everyone, step.Revocation{Key: m.ID, Signature: [member.SignatureSize]byte(signature)})
		}
		return nil
	}
	l, now := m.run.links[to], m.world.now
	if l == nil || l.remote != to.run || to.run.links[m] == nil {
		l = &link{to: to, remote: to.run, heard: now, used: now}
		m.run.links[to], to.run.links[m] = l, &link{to: m, remote: m.run, heard: now, used: now}
		local := m.Bandwidth == 0 && to.Bandwidth == 0
		m.Tell(step.Everyone, step.LinkUp{Peer: to.ID, Local: local})
		to.Tell(step.Everyone, step.LinkUp{Peer: m.ID, Local: local})
	}
	return l
}

// carry has a frame arrive some time after it has left, unless it is lost.
func (m *Member) carry(l *link, p step.Proto, data []byte, left time.Duration) {
	w, s, to := m.world, &l.streams[p], l.to
	if l.used = w.now; w.loses(m, to) {
		return
	}
	s.arrival = max(s.arrival, left+w.between(w.config.MinDelay, w.config.MaxDelay))
	w.After(s.arrival-w.now, func() {
		if to.run != l.remote || to.side != m.side {
			return
		}
		if back := to.run.links[m]; back != nil {
			back.heard, back.used = w.now, w.now
		}
		to.step(p, step.Frame{From: m.ID, Data: data})
	})
}

func (w *World) loses(from, to *Member) bool {
	share := max(w.Loss, w.oneWay[[2]*Member{from, to}])
	return share > 0 && w.chance.Float64() < share
}

// gossip stands in for GossipSub: a frame spreads from neighbor to neighbor.
func (m *Member) gossip(data []byte) {
	w := m.world
	reached := map[*Member]bool{m: true}
	for wave, delay := []*Member{m}, time.Duration(0); len(wave) > 0; {
		var next []*Member
		delay += w.config.MaxDelay
		for _, from := range wave {
			for _, id := range from.Neighbors.IDs {
				to := w.Member(id)
				if to == nil || reached[to] || !from.Reaches(to) || to.View.IsRevoked(from.ID) || w.loses(from, to) {
					continue
				}
				if reached[to], next = true, append(next, to); w.Filter == nil || w.Filter(m, to, step.Directory, data) {
					to.later(delay, func() { to.step(step.Directory, step.Frame{From: from.ID, Data: data}) })
				}
			}
		}
		wave = next
	}
}

// peers lists the members that m has a link to, in a fixed order.
func (m *Member) peers() []*Member {
	return slices.SortedFunc(maps.Keys(m.run.links), func(a, b *Member) int { return a.Index - b.Index })
}

// hangUp closes m's end of a link. The other end learns of it after the frames in
// flight, if it can be reached.
func (m *Member) hangUp(peer *Member) {
	l := m.run.links[peer]
	delete(m.run.links, peer)
	if m.Tell(step.Everyone, step.LinkDown{Peer: peer.ID}); !m.Reaches(peer) || l.remote != peer.run {
		return
	}
	back := peer.run.links[m]
	peer.later(m.world.config.MaxDelay, func() {
		if back != nil && peer.run.links[m] == back {
			delete(peer.run.links, m)
			peer.tellAll(step.LinkDown{Peer: m.ID})
		}
	})
}
