package expander

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

// A liar can steer the walks that it carries. So the daemon runs a ring beside the expander
// (internal/machine/ring), whose links no liar can take away. With a ring, three things change:
//   - its links count toward the degree;
//   - the number of members comes from the directory, and not down the tree;
//   - half of the samples are drawn straight from the directory.
//
// The paper's experiments run without a ring, and then nothing in this file has an effect.

// ringLinks is the ring's last note, and the other live members in the directory.
type ringLinks struct {
	step.RingLinks
	live []member.ID
}

func (r *ringLinks) has(id member.ID) bool { return r != nil && slices.Contains(r.IDs, id) }

func (m *Machine) setRing(note step.RingLinks) {
	m.ring, m.edgesChanged = &ringLinks{RingLinks: note}, true
	m.listLive()
	m.shrinkTo(m.config.MaxDegree())
}

func (m *Machine) listLive() {
	if m.ring == nil {
		return
	}
	m.ring.live = nil
	for i := 0; m.view != nil && i < len(m.view.Members); i++ {
		if other := &m.view.Members[i]; other.Live && other.ID != m.env.Self {
			m.ring.live = append(m.ring.live, other.ID)
		}
	}
}

// size is how many members there are.
func (m *Machine) size() int {
	if m.ring == nil || len(m.ring.live) == 0 { // until its first link is in the directory
		return m.tree.Size()
	}
	return len(m.ring.live) + 1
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
	return max(degree-m.degree(), m.config.MinDegree()-len(m.edges))
}

// sampleDirectly tosses a coin, and on heads sends a walk of no steps to a random live
// member. It reports whether it did. No liar can steer such a sample, so the graph remains an
// expander even if liars carry every other walk.
func (m *Machine) sampleDirectly(toFill bool) bool {
	if m.ring == nil || len(m.ring.live) == 0 || m.env.Rand.IntN(2) == 0 {
		return false
	}
	m.forward(m.ring.live[m.env.Rand.IntN(len(m.ring.live))], expanderpb.Stage_STAGE_BLIND, m.newWalk(expanderpb.Stage_STAGE_BLIND, toFill))
	return true
}

// mendTree joins up the trees if this member's is smaller than the cluster, by introducing it to a
// random ring neighbor. The driver would not do that: it looks only for members that are not live,
// and the ring keeps the other tree's members live.
func (m *Machine) mendTree() {
	if m.ring != nil && len(m.ring.IDs) > 0 && m.tree.Size() <= len(m.ring.live) {
		m.tree.Found(m.ring.IDs[m.env.Rand.IntN(len(m.ring.IDs))])
	}
}
