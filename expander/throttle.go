package expander

import (
	"github.com/peerd/peerd/expander/internal/contact"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/expanderpb"
)

// onWalk moves a peer's walk on. Requests are taken only from children and
// BI-walks only from the parent, as any other is stale or forged.
func (m *Machine) onWalk(from member.ID, walk *expanderpb.Walk) {
	origin, ok := contact.Check(walk.GetOrigin())
	if !ok || walk.Hops > maxHops {
		return
	}
	switch walk.Stage {
	case expanderpb.Stage_STAGE_REQUEST, expanderpb.Stage_STAGE_ROOT_REQUEST:
		if m.tree.IsChild(from) {
			m.climb(walk)
		}
	case expanderpb.Stage_STAGE_BI:
		if from == m.tree.Parent() {
			m.biWalk(walk)
		}
	case expanderpb.Stage_STAGE_MD:
		m.onMDWalk(from, walk)
	case expanderpb.Stage_STAGE_MD_BACK:
		if m.isNeighbor(from) {
			m.mdWalk(walk, from)
		}
	case expanderpb.Stage_STAGE_BLIND:
		if from == origin || m.isNeighbor(from) || m.tree.IsChild(from) || from == m.tree.Parent() {
			m.blindWalk(walk)
		}
	}
}

// climb is the paper's figure 2. A request moves toward the root, and at each
// expander node may turn into an MD-walk. So the larger and more settled the
// expander is, the fewer requests reach the root.
func (m *Machine) climb(walk *expanderpb.Walk) {
	switch {
	case m.tree.IsRoot():
		m.biWalk(walk)
	case walk.Stage == expanderpb.Stage_STAGE_REQUEST && m.isExpanderNode() && m.env.Rand.Float64() >= m.config.Climb:
		walk.Steps = mdSteps(m.tree.Size())
		m.mdWalk(walk, member.ID{})
	case !m.tree.IsOrphan():
		m.forward(m.tree.Parent(), walk.Stage, walk)
	}
}

func (m *Machine) forward(to member.ID, stage expanderpb.Stage, walk *expanderpb.Walk) {
	walk.Stage = stage
	walk.Hops++
	m.send(to, &expanderpb.Frame{Body: &expanderpb.Frame_Walk{Walk: walk}})
}
