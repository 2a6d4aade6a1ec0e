package expander

import "github.com/peerd/peerd/internal/core/wire/expanderpb"

// biWalk takes one step of a biased irreversible walk (the paper's equation 2):
// down to a child in proportion to its weight, or else it ends here. From the
// root, that picks each of the tree's n members with probability 1/n.
func (m *Machine) biWalk(walk *expanderpb.Walk) {
	total := 1
	for _, child := range m.tree.Children() {
		total += child.Weight
	}
	pick := m.env.Rand.IntN(total)
	for _, child := range m.tree.Children() {
		if pick -= child.Weight; pick < 0 {
			m.forward(child.ID, expanderpb.Stage_STAGE_BI, walk)
			return
		}
	}
	m.out.Count("bi_walks_ended", 1)
	m.offer(walk)
}
