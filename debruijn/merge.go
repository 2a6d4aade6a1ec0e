package debruijn

import (
	"slices"

	"github.com/peerd/peerd/internal/member"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// The sibling that ends in 1 offers its members, and the one that ends in 0
// takes them. Whatever stands in the way is deeper, and is asked to merge first,
// so the asking ends.

// merge takes the next step toward a merge with the sibling.
func (m *Machine) merge(urgent bool) {
	sibling := m.towardSibling()
	if sibling == nil || !m.mayMerge(urgent) {
		return
	}
	if sibling.Prefix != m.group.Prefix.sibling() || !m.group.Prefix.upper() {
		m.askToYield(sibling, urgent)
		return
	}
	offer := &pb.Offer{Groups: [][]byte{m.group.encoded}, Urgent: urgent}
	for _, l := range m.table {
		offer.Groups = append(offer.Groups, l.encoded)
	}
	m.send(sibling.leader(), &pb.Frame{Kind: &pb.Frame_Offer{Offer: offer}})
	m.offeredTo, m.steadyUntil = sibling.leader().ID, m.now+m.pace/4
}

// mayMerge reports whether the level rule lets this group lose a level. If not,
// it asks the groups in the way to go first.
func (m *Machine) mayMerge(urgent bool) bool {
	if urgent {
		return true
	}
	deeper := m.linkedBeyond(0)
	for _, g := range deeper {
		m.askToYield(g, false)
	}
	return len(deeper) == 0 && len(m.gaps) == 0
}

func (m *Machine) askToYield(g *Group, urgent bool) {
	m.send(g.leader(), &pb.Frame{Kind: &pb.Frame_Yield{Yield: &pb.Yield{Level: uint32(g.level()), Urgent: urgent}}})
}

func (m *Machine) onYield(from member.ID, yield *pb.Yield) {
	asker := m.ledBy(from)
	if !m.leads() || asker == nil || int(yield.Level) != m.group.level() || m.now < m.steadyUntil {
		return
	}
	if asker.level() < m.group.level() || asker.Prefix == m.group.Prefix.sibling() && m.group.Prefix.upper() {
		m.merge(yield.Urgent)
	}
}

func (m *Machine) onOffer(from member.ID, offer *pb.Offer) {
	if !m.leads() || len(offer.Groups) == 0 || len(offer.Groups) > maxTableGroups+1 || m.ledBy(from) == nil {
		return
	}
	own, sibling := m.group, parseGroup(offer.Groups[0])
	if sibling == nil || sibling.leader().ID != from || sibling.Prefix != own.Prefix.sibling() || !sibling.Prefix.upper() {
		return
	}
	if own.size()+sibling.size() > maxGroupMembers || !m.mayMerge(offer.Urgent) {
		return
	}
	members := slices.Clone(own.Members)
	for _, c := range sibling.Members {
		if !own.Has(c.ID) {
			members = append(members, c)
		}
	}
	m.setGroup(newGroup(own.Prefix.parent(), members))
	m.forget(func(l *link) bool { return l.Prefix.Overlaps(m.group.Prefix) })
	for _, encoded := range offer.Groups[1:] {
		m.adopt([]*Group{parseGroup(encoded)})
	}
	// Whoever asked for this merge must see it before the group splits again.
	m.steadyUntil = m.now + m.pace/2
	m.out.Count("debruijn_merges", 1)
}
