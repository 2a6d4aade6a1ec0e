package debruijn

// reshape takes the group one step toward its proper size and level.
func (m *Machine) reshape() {
	if m.changed {
		m.findGaps()
	}
	m.seekGaps()
	if m.now < m.steadyUntil {
		m.wakeBy(m.steadyUntil)
		return
	}
	if !m.closeHole() && !m.split() {
		m.balance()
	}
}

// linkedBeyond returns the linked groups that are more than so many levels
// deeper than this one.
func (m *Machine) linkedBeyond(levels int) []*Group {
	return m.groups(func(g *Group) bool { return g.level() > m.group.level()+levels && m.linked(g) })
}

// split halves a group that is too large, or two levels behind a linked one,
// and reports whether it did. It waits until it knows every linked group, and
// none is shallower: those borrow the surplus until they split themselves.
func (m *Machine) split() bool {
	own := m.group
	behind := own.size() >= 2*m.config.MinMembers && len(m.linkedBeyond(1)) > 0
	if own.size() <= m.config.MaxMembers && !behind || own.level() == maxLevel || len(m.gaps) > 0 {
		return false
	}
	if len(m.groups(func(g *Group) bool { return g.level() < own.level() && m.linked(g) })) > 0 {
		return false
	}
	half := own.size() / 2
	lower := newGroup(own.Prefix.child(0), own.Members[:half:half])
	upper := newGroup(own.Prefix.child(1), own.Members[half:])
	m.setGroup(lower)
	m.table = append(m.table, &link{lower, m.now})
	state := m.stateFrame(upper, nil)
	m.table = m.table[:len(m.table)-1]
	for _, c := range upper.Members {
		m.send(c, state)
	}
	m.insert(upper)
	m.out.Count("debruijn_splits", 1)
	return true
}
