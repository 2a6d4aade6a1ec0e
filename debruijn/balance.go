package debruijn

import (
	"slices"

	"github.com/peerd/peerd/internal/member"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// spares reports whether donor would be no lighter than taker after giving it a
// member. Each such move lowers the sum of size times weight over all groups,
// and leaves no group thin, so the moves come to an end.
func (m *Machine) spares(donor, taker *Group) bool {
	return donor.size() > m.config.MinMembers && donor.weight(-1) >= taker.weight(1)
}

// balance borrows a member from the heaviest related group that can spare one.
// Failing that, a thin group merges. The lighter side asks, one member at a
// time, so that its neighbors do not all send one at once.
func (m *Machine) balance() {
	own := m.group
	donors := m.groups(func(g *Group) bool { return m.spares(g, own) })
	tooDeep := m.linkedBeyond(1)
	if len(donors)+len(tooDeep) == 0 && (!m.thin(own) || own.level() == 0) {
		return
	}
	pace := m.pace
	if m.thin(own) {
		pace /= 8
	}
	m.balanceAt = min(m.balanceAt, m.now+pace)
	if !m.due(&m.balanceAt, pace) {
		return
	}
	switch {
	case len(donors) > 0:
		m.publish() // the donor must know how light this group is
		m.env.Rand.Shuffle(len(donors), func(i, j int) { donors[i], donors[j] = donors[j], donors[i] })
		m.send(slices.MaxFunc(donors, lighter).leader(), &pb.Frame{Kind: &pb.Frame_Borrow{Borrow: &pb.Borrow{}}})
	case len(tooDeep) > 0:
		m.askToYield(pick(m, tooDeep), false)
	default:
		m.merge(false)
	}
}

func (m *Machine) onBorrow(from member.ID) {
	taker := m.ledBy(from)
	if !m.leads() || taker == nil || !m.spares(m.group, taker.Group) {
		return
	}
	// The last in rank has the fewest links that others depend on. It is asked
	// again until it has gone, so that two takers cannot leave the group thin.
	mover := m.group.Members[m.group.size()-1]
	m.send(mover, &pb.Frame{Kind: &pb.Frame_Move{Move: &pb.Move{Group: taker.encoded}}})
}

func (m *Machine) onMove(from member.ID, move *pb.Move) {
	target := parseGroup(move.Group)
	if target == nil || m.group == nil || from != m.group.leader().ID {
		return
	}
	if move.Disband {
		m.leaveGroup()
	} else if m.placement != nil {
		return
	}
	m.out.Count("debruijn_moves", 1)
	m.startPlacement(target)
}
