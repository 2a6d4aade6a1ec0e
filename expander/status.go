package expander

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/expander/tree"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Status answers step.Inspect.
type Status struct {
	// Root is the tree's root. Members know it by the first eight bytes of its
	// key, so the rest is zero if it is neither the founder nor in the directory.
	Root member.ID
	// Parent is zero at the root, and while a lost parent is being replaced.
	Parent    member.ID
	Children  []member.ID
	Neighbors []member.ID
	// TreeSize counts the whole tree, and Weight this member's subtree.
	TreeSize, Weight int
	Depth            int
}

// Status describes the member's place in the overlay.
func (m *Machine) Status() Status {
	status := Status{
		Root: m.root(), Parent: m.tree.Parent(), Neighbors: m.neighbors(),
		TreeSize: m.tree.Size(), Weight: m.tree.Weight(), Depth: m.tree.Depth(),
	}
	for _, child := range m.tree.Children() {
		if child.Weight > 0 {
			status.Children = append(status.Children, child.ID)
		}
	}
	slices.SortFunc(status.Children, member.ID.Compare)
	return status
}

func (m *Machine) root() member.ID {
	var prefix member.ID
	binary.BigEndian.PutUint64(prefix[:], m.tree.Root())
	known := []member.ID{m.env.Self, m.env.Cluster.Founder}
	if i, _ := m.view.Index(prefix); m.view != nil && i < len(m.view.Members) {
		known = append(known, m.view.Members[i].ID)
	}
	for _, id := range known {
		if tree.TagOf(id) == m.tree.Root() {
			return id
		}
	}
	return prefix
}

// readiness is what the other machines were last told.
type readiness struct {
	told         step.Neighbors
	announced    bool
	edgesChanged bool
	// readyUntil is how long a member that was ready still counts as ready, whatever it lacks.
	readyUntil time.Duration
	// lackedAt is when the member last had too few neighbors, or no place in the tree.
	lackedAt time.Duration
}

// announce tells Everyone of any change.
func (m *Machine) announce() {
	unready := m.unready()
	if m.announced && !m.edgesChanged && m.told.Parent == m.tree.Parent() && m.told.Unready == unready {
		return
	}
	m.told = step.Neighbors{IDs: m.neighbors(), Parent: m.tree.Parent(), Unready: unready}
	m.announced, m.edgesChanged = true, false
	if m.ring == nil {
		m.out.Tell(step.Everyone, m.told)
	} else {
		m.out.Tell(step.Everyone, m.told.With(m.ring.RingLinks))
	}
}

// unready says why the member is not ready, or is empty if it is. The member needs a place in the
// tree and d−ε neighbors. With fewer than d it first waits one more heartbeat, since d make a much
// better expander. Once ready it stays so for Suspect, which gives a repair time to work, unless it
// has no link left at all.
func (m *Machine) unready() string {
	size := m.size()
	need := min(m.config.MinDegree(), size-1)
	if m.ring != nil { // f liars may refuse to link to it
		need = min(need, max(size-1-m.env.Cluster.Faults, 1))
	}
	alone := size == 1 && m.env.Self != m.env.Cluster.Founder
	// With a ring, no liar in the tree can keep the member from being ready.
	orphan := m.tree.IsOrphan() && m.ring == nil
	lacking := alone || orphan || m.degree() < need
	if lacking {
		m.lackedAt = m.now
	}
	switch {
	case alone && m.degree() == 0:
		m.readyUntil = 0
		return "not in touch with any other member"
	case !lacking && (m.shortfall() <= 0 || m.now < m.readyUntil || m.now >= m.lackedAt+m.config.Heartbeat):
		m.readyUntil = m.now + m.config.Suspect
		return ""
	case m.now < m.readyUntil:
		return ""
	case alone || orphan:
		return "looking for a parent in the tree"
	}
	return fmt.Sprintf("has %d of %d neighbors", m.degree(), min(m.config.Degree, size-1))
}
