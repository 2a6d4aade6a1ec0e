package votes

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/votespb"
)

const (
	// seqNames is how many sequence numbers have distinct names: as many as fit,
	// with the phase, in a varint of two bytes.
	seqNames = 8192
	// tableSize is how many proposals a link remembers in each direction.
	tableSize = 128
	// greetedSeqs is how many settled sequence numbers a new neighbor is told of.
	greetedSeqs = 16
)

// link is what is known of one neighbor across generations.
type link struct {
	id member.ID
	// slot indexes each generation's peers.
	slot int
	// plain and direct are the flags of the neighbor's last frame. plain asks for plain votes in
	// place of coded packets. direct says that it is linked to every replica, and needs no
	// relaying.
	plain, direct bool
	// Until plainUntil its coded packets are refused, and until unreliableUntil it
	// is not relied on to answer a request.
	plainUntil, unreliableUntil time.Duration
	// roundTrip is how long it took to answer its last poll, or zero.
	roundTrip time.Duration
	// charged counts the generations that exist only on its word, up to maxPerLink.
	charged int

	// queue holds the generations that may have an entry in the next frame, which leaves when send
	// rings.
	queue []*generation
	send  timer.Alarm

	described, learned proposalTable
}

// proposalTable holds the proposals last described in one direction of a link, so
// that a digest crosses it once and not in every entry.
type proposalTable [tableSize]Generation

// NameOf is what an entry calls a generation.
func NameOf(key Generation) uint32 { return uint32(key.Seq%seqNames)*2 + uint32(key.Phase-Prepare) }

// define reports whether the generation's proposal is new to the table.
func (t *proposalTable) define(key Generation) bool {
	key.Phase = Prepare
	slot := &t[key.Seq%tableSize]
	isNew := *slot != key
	*slot = key
	return isNew
}

// read returns the generation that an entry is about.
func (t *proposalTable) read(entry *votespb.Entry) (Generation, bool) {
	if p := entry.Proposal; p != nil {
		if len(p.Digest) != len(Generation{}.Digest) {
			return Generation{}, false
		}
		t.define(Generation{Epoch: p.Epoch, View: p.View, Seq: p.Seq, Digest: [32]byte(p.Digest)})
	}
	key := t[entry.Name/2%tableSize]
	if key.Phase != Prepare {
		return Generation{}, false
	}
	key.Phase += Phase(entry.Name % 2)
	return key, NameOf(key) == entry.Name
}

func (m *Machine) link(id member.ID) *link {
	if i, ok := slices.BinarySearchFunc(m.links, id, func(l *link, id member.ID) int { return l.id.Compare(id) }); ok {
		return m.links[i]
	}
	return nil
}

func (m *Machine) setNeighbors(ids []member.ID) {
	links := make([]*link, len(ids))
	taken := map[int]bool{}
	for i, id := range ids {
		if links[i] = m.link(id); links[i] != nil {
			taken[links[i].slot] = true
		}
	}
	m.links, m.slots = links, max(m.slots, len(links))
	for _, g := range m.generations {
		g.peers = append(g.peers, make([]peer, m.slots-len(g.peers))...)
	}
	slot := 0
	for i, id := range ids {
		if links[i] != nil {
			continue
		}
		for taken[slot] {
			slot++
		}
		taken[slot] = true
		links[i] = &link{id: id, slot: slot}
		m.greet(links[i])
	}
	m.checkDirect()
}

func (m *Machine) checkDirect() {
	m.direct = m.current != nil && !slices.ContainsFunc(m.current.replicas, func(id member.ID) bool {
		return id != m.self && m.link(id) == nil
	})
}

// greet starts afresh with a neighbor that is new or may have restarted, and
// polls it about the generations that it may still need.
func (m *Machine) greet(l *link) {
	l.described, l.queue = proposalTable{}, nil
	for _, g := range m.generations {
		p := g.peer(l)
		g.asked = g.asked.minus(p.asked)
		*p = peer{}
		recent := m.now < g.progressAt+lifetime && g.Seq+greetedSeqs > m.window.Settled
		if g.confirmed() && (recent || m.ahead(g)) {
			p.poll = true
			m.schedule(l, g, 0)
			if g.retryAt == step.Never {
				m.progress(g)
			}
		}
	}
}

// confirmed reports whether the generation is known to exist: pBFT has opened it, or it has a
// verified vote. One that rests only on a neighbor's word is not mentioned to other neighbors.
func (g *generation) confirmed() bool { return g.opened || len(g.votes) > 0 }
