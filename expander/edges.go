package expander

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

// edge is this member's end of an expander edge. Machine.edges is sorted by peer.
type edge struct {
	peer member.ID
	// treeSize is how many members the tree had when the edge was sampled from it.
	treeSize int
}

func (m *Machine) findEdge(peer member.ID) (int, bool) {
	return slices.BinarySearchFunc(m.edges, peer, func(e edge, id member.ID) int { return e.peer.Compare(id) })
}

func (m *Machine) isNeighbor(peer member.ID) bool {
	_, ok := m.findEdge(peer)
	return ok
}

func (m *Machine) neighbors() []member.ID {
	ids := make([]member.ID, len(m.edges))
	for i, e := range m.edges {
		ids[i] = e.peer
	}
	return ids
}

// isExpanderNode is the paper's test for whether MD-walks may pass here.
func (m *Machine) isExpanderNode() bool {
	return len(m.edges) > 0 && m.degree() >= m.config.MinDegree()
}

// offer answers a walk that ended here. The edge is added only once the origin
// accepts, so a forged or outdated walk displaces no neighbor.
func (m *Machine) offer(walk *expanderpb.Walk) {
	origin := member.ID(walk.Origin.Id)
	if m.refuses(origin) || m.isNeighbor(origin) || len(m.offers) >= maxOffers {
		return
	}
	// Several of an origin's walks may end here before it answers the first.
	if until, ok := m.offers[origin]; ok && m.now < until-m.config.Suspect+m.config.Repair {
		return
	}
	if !m.allow(m.edgesWith, origin) || !m.offerBudget.Take(m.now) {
		return
	}
	m.offers[origin] = m.now + m.config.Suspect
	m.out.Meet(origin, walk.Origin.Addrs)
	m.send(origin, &expanderpb.Frame{Body: &expanderpb.Frame_Offer{Offer: &expanderpb.Offer{Nonce: walk.Nonce}}})
}

// onOffer accepts an offered edge only for a walk that this member sent, and only one for each
// walk.
func (m *Machine) onOffer(from member.ID, offer *expanderpb.Offer) {
	r, ok := m.asked[offer.GetNonce()]
	if !ok {
		return
	}
	delete(m.asked, offer.GetNonce())
	if r.toFill && m.wantedEdges(m.config.Degree) <= 0 {
		return
	}
	if m.isNeighbor(from) || m.allow(m.edgesWith, from) {
		m.addEdge(from)
		m.sendHeartbeat(from)
	}
}

// addEdge is the paper's figure 1: a full member first drops a random neighbor,
// and tells it.
func (m *Machine) addEdge(peer member.ID) {
	delete(m.offers, peer)
	if m.isNeighbor(peer) {
		return
	}
	if m.ring.has(peer) {
		m.shrinkTo(m.config.MaxDegree())
	} else {
		m.shrinkTo(m.config.MaxDegree() - 1)
	}
	i, _ := m.findEdge(peer)
	m.edges = slices.Insert(m.edges, i, edge{peer, m.tree.Size()})
	m.edgesChanged, m.failedRounds = true, 0
}

// shrinkTo drops random edges until the member has the given number of neighbors, the ring's
// included. It always keeps d−ε edges, however many links the ring has.
func (m *Machine) shrinkTo(degree int) {
	for m.degree() > degree && len(m.edges) > m.config.MinDegree() {
		dropped := m.edges[m.env.Rand.IntN(len(m.edges))].peer
		m.removeEdge(dropped)
		m.sendHeartbeat(dropped)
	}
}

func (m *Machine) removeEdge(peer member.ID) bool {
	i, ok := m.findEdge(peer)
	if ok {
		m.edges = slices.Delete(m.edges, i, i+1)
		m.edgesChanged, m.lostAt = true, m.now
	}
	return ok
}
