package expander

import (
	"math"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

// mdSteps is the paper's 5·log m, where m is the number of expander nodes. No member knows m, so
// the tree's size is used, which is at least as large.
func mdSteps(size int) uint32 { return uint32(math.Ceil(5 * math.Log2(float64(size)))) }

func (m *Machine) onMDWalk(from member.ID, walk *expanderpb.Walk) {
	switch {
	case !m.isNeighbor(from):
		// The edge exists only at the sender. A walk over one-way edges is not uniform, so it goes
		// back.
		m.forward(from, expanderpb.Stage_STAGE_MD_BACK, walk)
	case !m.isExpanderNode():
		// This member has too few edges to carry an MD-walk. There may be many like it, and only a
		// BI-walk can sample those.
		walk.Stage = expanderpb.Stage_STAGE_ROOT_REQUEST
		m.climb(walk)
	default:
		m.mdWalk(walk, member.ID{})
	}
}

// mdWalk takes steps of a maximum-degree walk (the paper's equation 1) until it
// leaves this member or ends. Each neighbor but avoid has probability 1/(d+ε),
// and the rest is a step in place. The chain is symmetric, so it tends to the
// uniform distribution whatever the degrees.
func (m *Machine) mdWalk(walk *expanderpb.Walk, avoid member.ID) {
	walk.Steps = min(walk.Steps, mdSteps(m.tree.Size()))
	for walk.Steps > 0 {
		walk.Steps--
		if i := m.env.Rand.IntN(m.config.MaxDegree()); i < len(m.edges) && m.edges[i].peer != avoid {
			m.forward(m.edges[i].peer, expanderpb.Stage_STAGE_MD, walk)
			return
		}
	}
	m.out.Count("md_walks_ended", 1)
	m.offer(walk)
}
