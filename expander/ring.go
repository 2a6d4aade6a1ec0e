package expander

import (
	"slices"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
)

// Walks cannot be made honest, since a liar steers those that it carries. So the daemon
// runs a ring beside the expander, whose links no liar can take away. They count toward
// the degree, and the directory's count of members replaces the one that comes down the
// tree. The paper's experiments run without a ring, and then nothing here has an effect.

// ringLinks is the ring's last note, and the number of live members in the directory.
type ringLinks struct {
	step.RingLinks
	live int
}

func (r *ringLinks) has(id member.ID) bool { return r != nil && slices.Contains(r.IDs, id) }

func (m *Machine) setRing(note step.RingLinks) {
	m.ring, m.edgesChanged = &ringLinks{RingLinks: note}, true
	m.countLive()
	m.shrinkTo(m.config.high())
}

func (m *Machine) countLive() {
	if m.ring == nil {
		return
	}
	m.ring.live = 0
	for i := 0; m.view != nil && i < len(m.view.Members); i++ {
		if m.view.Members[i].Live {
			m.ring.live++
		}
	}
}

// size is how many members there are.
func (m *Machine) size() int {
	if m.ring == nil || m.ring.live <= 1 { // until its first link is in the directory
		return m.tree.Size()
	}
	return m.ring.live
}

// degree counts the neighbors of both kinds.
func (m *Machine) degree() int {
	degree := len(m.edges)
	for i := 0; m.ring != nil && i < len(m.ring.IDs); i++ {
		if !m.isNeighbor(m.ring.IDs[i]) {
			degree++
		}
	}
	return degree
}

// wantedEdges is how many edges it takes to reach a degree. However many links the ring
// has, d−ε must be random ones, since only those make paths short.
func (m *Machine) wantedEdges(degree int) int {
	return max(degree-m.degree(), m.config.low()-len(m.edges))
}

// mendTree introduces a ring neighbor to a tree that lacks live members. The driver no
// longer looks for those, since the ring leads to them.
func (m *Machine) mendTree() {
	if m.ring != nil && len(m.ring.IDs) > 0 && m.tree.Size() < m.ring.live {
		m.tree.Found(m.ring.IDs[m.env.Rand.IntN(len(m.ring.IDs))])
	}
}
