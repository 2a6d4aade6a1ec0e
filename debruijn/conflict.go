package debruijn

import (
	"cmp"

	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// Two groups can claim the same points: after a partition, a false suspicion,
// or a death in the middle of a split or merge. Whoever hears both claims
// introduces the leaders, and the one that ranks lower gives way.

func (m *Machine) thin(g *Group) bool { return g.size() < m.config.MinMembers }

// outranks is a total order on claims. A group of full strength comes first,
// then the deeper, since a group that was cut off widens its claim.
func (m *Machine) outranks(a, b *Group) bool {
	if m.thin(a) != m.thin(b) {
		return m.thin(b)
	}
	return cmp.Or(a.level()-b.level(), a.size()-b.size(), a.leader().ID.Compare(b.leader().ID)) > 0
}

// learn enters a leader's claim in the table, in place of those that it
// succeeds or outranks, and reports whether it did.
func (m *Machine) learn(g *Group) bool {
	leader, stands := g.leader().ID, true
	m.forget(func(l *link) bool { return l.leader().ID == leader })
	for _, rival := range m.groups(func(old *Group) bool { return old.Prefix.Overlaps(g.Prefix) }) {
		if g.Has(rival.leader().ID) {
			continue // merged into g
		}
		m.reply(leader, hintFrame(rival, false))
		stands = stands && (rival.Has(leader) || m.outranks(g, rival))
	}
	if !stands {
		return false
	}
	m.forget(func(l *link) bool { return l.Prefix.Overlaps(g.Prefix) })
	return m.related(g) && m.insert(g)
}

// contest settles a claim that overlaps this group's.
func (m *Machine) contest(rival *Group) {
	own, leader := m.group, rival.leader().ID
	if own.Has(leader) || leader == m.offeredTo && rival.Has(m.env.Self) {
		return // sent across a merge; otherwise heartbeats will part the two first
	}
	m.forget(func(l *link) bool { return l.leader().ID == leader })
	if m.outranks(own, rival) {
		m.reply(leader, m.helloFrame(false))
		return
	}
	m.out.Count("debruijn_conflicts_lost", 1)
	// Where two overlays meet, this spreads the news from group to group.
	for _, l := range m.table {
		m.send(l.leader(), hintFrame(rival, false))
	}
	if rival.level() == own.level()+1 && !m.thin(own) {
		m.setGroup(newGroup(rival.Prefix.sibling(), own.Members))
		m.insert(rival)
		return
	}
	for _, c := range own.Members {
		m.send(c, &pb.Frame{Kind: &pb.Frame_Move{Move: &pb.Move{Group: rival.encoded, Disband: true}}})
	}
	for _, l := range m.table {
		m.send(l.leader(), hintFrame(nil, true))
	}
	m.leaveGroup()
	m.startPlacement(rival)
}
