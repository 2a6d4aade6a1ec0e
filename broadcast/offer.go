package broadcast

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
)

// An offer is dropped after so many fetches in a row that it did not meet. If it was
// true, the neighbor's next list brings it back.
const maxUnmet = 4

// offer is one neighbor's word that it has delivered a stream up to head.
type offer struct {
	peer *peer
	head uint64
	// source is whose share it counts against. It is zero if the neighbor did not say.
	source member.ID
	// first, if not zero, is the earliest batch that the neighbor still holds.
	first uint64
	// goneSince is when it began to say that the next batch is gone.
	goneSince time.Duration
	// forgotten says that the neighbor has answered that it does not know the stream.
	forgotten bool
	// implied says that it is this member that wants to know: see giveUpEarlier.
	implied bool
	unmet   int
	// askedAt is when it was last fetched from, or zero once it has answered.
	askedAt time.Duration
}

// saysGone reports whether the neighbor has answered that the batch after head is gone.
func (o *offer) saysGone(head uint64) bool { return o.first > head+1 }

// missed counts a fetch that the neighbor did not meet.
func (o *offer) missed() {
	o.unmet++
	o.peer.unmet++
}

// takeOffer notes that p is ahead in a stream, if p's shares have room.
//
// An honest neighbor offers a liar's streams too. So each source has a share of its own,
// and can keep only its own streams from being repaired.
func (m *Machine) takeOffer(now time.Duration, p *peer, id step.Stream, source member.ID, head uint64) {
	w := m.wants[id]
	if o := w.offerOf(p); o != nil {
		o.head = max(o.head, head)
		return
	}
	if m.router.View().Lookup(source) == nil {
		source = member.ID{}
	}
	if held := p.offersBy[source]; held >= offersPerSource || held >= leastOffers && p.offers >= offersPerPeer {
		return
	}
	if w == nil {
		w = &want{id: id, since: now, at: now + grace, head: m.head(id)}
		m.wants[id] = w
		m.upkeep.Set(w.at)
	}
	p.offers++
	p.offersBy[source]++
	o := &offer{peer: p, head: head, source: source}
	w.offers = append(w.offers, o)
	w.line.MoveLast(o)
}

// offerOf returns p's offer, or nil. A nil want has none.
func (w *want) offerOf(p *peer) *offer {
	for i := 0; w != nil && i < len(w.offers); i++ {
		if w.offers[i].peer == p {
			return w.offers[i]
		}
	}
	return nil
}

func (m *Machine) withdrawOffers(p *peer) {
	for _, w := range m.wants {
		m.dropOffers(w, func(o *offer) bool { return o.peer == p })
	}
}

func (m *Machine) dropOffers(w *want, drop func(*offer) bool) {
	w.offers = slices.DeleteFunc(w.offers, func(o *offer) bool {
		if !drop(o) {
			return false
		}
		if o.peer.offersBy[o.source]--; o.peer.offersBy[o.source] == 0 {
			delete(o.peer.offersBy, o.source)
		}
		o.peer.offers--
		w.settle(o)
		return true
	})
	if w.line.Retain(w.offers); len(w.offers) == 0 {
		delete(m.wants, w.id)
		if w.link != nil {
			source := m.source(w.link.Source)
			source.linked = slices.DeleteFunc(source.linked, func(other *want) bool { return other == w })
		}
	}
}

// refuses reports whether this member will never deliver more of c's stream. The header
// need not be verified: a stream's name covers all that matters here.
func (m *Machine) refuses(c *slot.SignedHeader) bool { return m.forgotten(c) || m.withdrawn(c) }

// withdrawn reports whether c's stream ended with the revocation of its source. A
// reliable one outlives that, since some members may have delivered on its certificates.
func (m *Machine) withdrawn(c *slot.SignedHeader) bool {
	return c.Guarantee == step.Signed && m.router.View().IsRevoked(c.Source)
}

// refuse stops fetching a stream, whoever offers it.
func (m *Machine) refuse(w *want) {
	if len(m.refused) >= maxRefused {
		clear(m.refused) // each costs one more fetch
	}
	m.refused[w.id] = true
	m.dropOffers(w, func(*offer) bool { return true })
}
