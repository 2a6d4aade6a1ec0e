package expander

import "github.com/peerd/peerd/internal/wire/expanderpb"

// maxBlindSteps is short, since each step may fall into a liar's hands.
const maxBlindSteps = 6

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
