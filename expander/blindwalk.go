package expander

import (
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

const (
	// maxBlindSteps is short, since each step may fall into a liar's hands.
	maxBlindSteps = 6
	// bypassAfter is how many heartbeats a member starves before it goes round its parent.
	bypassAfter = 4
)

func (m *Machine) newBlindWalk() *expanderpb.Walk {
	walk := m.newWalk(expanderpb.Stage_STAGE_BLIND, true)
	walk.Steps = 1 + m.env.Rand.Uint32N(maxBlindSteps)
	return walk
}

// blindWalk takes one step along any link. It is not uniform, and is the last
// resort of a member whose walks do not come back: a liar that claims a huge
// weight draws nearly every BI-walk, and without edges there are no MD-walks.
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

// bypassParent starts a blind walk at a member that the driver found. Every
// other way out of a newcomer leads through its parent, which may be swallowing
// the walks, or pretending that there is nobody else.
func (m *Machine) bypassParent(found member.ID) {
	if m.starvedBeats >= bypassAfter && !m.isNeighbor(found) && m.bypassBudget.Take(m.now) {
		m.forward(found, expanderpb.Stage_STAGE_BLIND, m.newBlindWalk())
	}
}
