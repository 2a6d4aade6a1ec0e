package expander

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

const (
	// maxBlindSteps keeps a blind walk short, since any step may lead to a liar.
	maxBlindSteps = 6
	// bypassAfter is how many heartbeats a member may have too few neighbors before it sends walks
	// that avoid its parent.
	bypassAfter = 4
)

func (m *Machine) newBlindWalk() *expanderpb.Walk {
	walk := m.newWalk(expanderpb.Stage_STAGE_BLIND, true)
	walk.Steps = 1 + m.env.Rand.Uint32N(maxBlindSteps)
	return walk
}

// blindWalk takes one step along any link. Such a walk is not uniform. It is the last resort of a
// member whose other walks bring no offers: a liar that reports a huge weight attracts nearly every
// BI-walk, and a member without edges can start no MD-walk.
func (m *Machine) blindWalk(walk *expanderpb.Walk) {
	links := m.links()
	if walk.Steps == 0 || len(links) == 0 {
		m.out.Count("blind_walks_ended", 1)
		m.offer(walk)
		return
	}
	walk.Steps = min(walk.Steps, maxBlindSteps) - 1
	m.forward(links[m.env.Rand.IntN(len(links))], expanderpb.Stage_STAGE_BLIND, walk)
}

func (m *Machine) noteStarving() {
	if m.isExpanderNode() || m.tree.Parent().IsZero() || m.config.Paced {
		m.starvedBeats = 0
	} else {
		m.starvedBeats++
	}
}

// bypassParent starts a blind walk at a member that the driver found. A newcomer's only link is to
// its parent, which may be swallowing its walks, or pretending that there is nobody else.
func (m *Machine) bypassParent(found member.ID) {
	if m.starvedBeats >= bypassAfter && !m.isNeighbor(found) && m.bypassBudget.Take(m.now) {
		m.forward(found, expanderpb.Stage_STAGE_BLIND, m.newBlindWalk())
	}
}
