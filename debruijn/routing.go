package debruijn

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/heartbeat"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/debruijnpb"
)

// This file is the paper's third layer: greedy and multi-path routing.

// toward returns a point in the next group on the greedy route from p to target, which p does not
// cover. A digit is shift bits. toward finds the fewest leading digits of p, but at least the given
// number, without which the rest of p is a prefix of target. The hop shifts out one of them. The
// next group needs one fewer, so a route has at most ⌈level/shift⌉ hops.
//
// Take a shift of 2, p = 0110 and a target 1011…. Without its first digit p is 10, which begins the
// target. So the packet counts as being at 01·1011…, and moves to 1011….
func (p Prefix) toward(target Point, shift, digits int) Point {
	out := shift * max(digits, 1)
	for !p.drop(out).Covers(target) {
		out += shift
	}
	// An id that ends within a digit is padded with the start of its last whole
	// one. That is where the first hops of a multi-path route differ, so their
	// last hops differ too.
	at := p.Then(p.drop(max(p.level-shift, 0)).first).Prefix(out)
	return at.drop(shift).Then(target)
}

// detour returns how many of a path's digits are left to shift out, after skipping the hops that
// would lead from p to p itself.
func (p Prefix) detour(target Point, shift, digits int) int {
	digits = min(digits, p.digits(shift))
	for digits > 0 && p.Covers(p.toward(target, shift, digits)) {
		digits--
	}
	return digits
}

func (p Prefix) digits(shift int) int { return (p.level + shift - 1) / shift }

// router is the state of the packets under way.
type router struct {
	// lookups holds this member's own, by the nonce of each path.
	lookups map[uint64]*lookup
	// dialling holds the latest packets that went to members without a link to this one.
	dialling []dialled
	// unreachable holds the members whose connection failed lately, and when.
	unreachable map[member.ID]time.Duration
}

type dialled struct {
	packet *pb.Packet
	group  *Group
	to     member.ID
	at     time.Duration
}

// relatedAt returns the related group that covers point, if it has a member.
func (m *Machine) relatedAt(point Point) *Group {
	if g := m.chart.covering(point); !g.empty() && slices.Contains(m.group.related, g) {
		return g
	}
	return nil
}

// nextGroup returns where to send a packet for a point outside this group. Where the
// route leads through a group that is lost, any other may know a way.
func (m *Machine) nextGroup(point Point, digits int) *Group {
	if g := cmp.Or(m.relatedAt(point), m.relatedAt(m.group.Prefix.toward(point, m.config.Shift(), digits))); g != nil {
		return g
	}
	if related := m.Status().Related; len(related) > 0 {
		return related[m.env.Rand.IntN(len(related))]
	}
	return nil
}

// firstHops returns up to Degree groups for a multi-path route to start with:
// the greedy one, then one for each wrong digit. Where digits lead to the same
// group, irregular links make up the number, and then any other related group.
func (m *Machine) firstHops(point Point) []*Group {
	greedy := m.nextGroup(point, 0)
	if greedy == nil {
		return nil
	}
	hops, shift := []*Group{greedy}, m.config.Shift()
	add := func(groups ...*Group) {
		for _, g := range groups {
			if g != nil && !g.empty() && len(hops) < m.config.Degree && !slices.Contains(hops, g) {
				hops = append(hops, g)
			}
		}
	}
	rest := m.group.Prefix.drop(shift)
	for digit := range Point(m.config.Degree) {
		next := rest.Then(digit<<(64-shift) | point>>shift)
		if !next.Prefix(rest.level + shift).Overlaps(greedy.Prefix) {
			add(m.relatedAt(next))
		}
	}
	add(m.chart.irregular(m.group)...)
	add(m.group.related...)
	return hops
}

func (m *Machine) self() step.Contact { return step.Contact{ID: m.env.Self, Addrs: m.env.Addrs()} }

// forward passes a packet to this member's partner in g, or to the member ranksAfter places after
// that one in the group's order. In the destination group each path goes to a different member, so
// that one liar there cannot answer for all.
func (m *Machine) forward(packet *pb.Packet, g *Group, ranksAfter int) {
	rank := max(slices.IndexFunc(g.Members, func(c step.Contact) bool { return m.monitor.State(c.ID) == heartbeat.Up }), 0) + ranksAfter
	if g.Prefix.Covers(Point(packet.Point)) {
		rank = int((packet.Point + uint64(packet.Path)) % uint64(g.size()))
	}
	origin := member.ID(packet.Origin.Id)
	if origin == m.env.Self {
		origin = member.ID{}
	}
	for i := range g.size() {
		to := g.Members[(rank+i)%g.size()].ID
		if at, failed := m.unreachable[to]; failed && m.now-at < 2*m.config.Suspect || to == m.env.Self {
			continue
		}
		if m.monitor.State(to) != heartbeat.Up {
			m.dialling = append(m.dialling[max(len(m.dialling)+1-maxDialling, 0):], dialled{packet, g, to, m.now})
		}
		m.out.Relay(to, origin, wire.Encode(&pb.Frame{Kind: &pb.Frame_Packet{Packet: packet}}))
		return
	}
}

// reroute gives the packets that could not be handed to a member to another of its group.
// A chart lists a dead member until the news has gone round.
func (m *Machine) reroute(failed member.ID) {
	maps.DeleteFunc(m.unreachable, func(_ member.ID, at time.Duration) bool { return m.now-at > 2*m.config.Suspect })
	if m.monitor.State(failed) == heartbeat.Down {
		m.unreachable[failed] = m.now
	}
	pending := m.dialling
	m.dialling = nil
	for _, d := range pending {
		switch {
		case m.now-d.at > m.pace/2:
		case d.to == failed:
			m.unreachable[failed] = m.now
			m.forward(d.packet, d.group, 0)
		default:
			m.dialling = append(m.dialling, d)
		}
	}
}

func (m *Machine) onPacket(packet *pb.Packet) {
	// Anybody may be named as the origin, so the answer goes to the address in its record.
	id, _ := member.IDFrom(packet.Origin.GetId())
	origin := m.view.Lookup(id)
	if origin == nil || !origin.Present() || m.group == nil {
		return
	}
	own, point, shift := m.group.Prefix, Point(packet.Point), m.config.Shift()
	if len(packet.Trail) > min(maxHops, 2*own.level/shift+6) {
		return // it is circling a group that is lost
	}
	packet.Origin, packet.Trail = encodeContact(step.Contact{ID: id, Addrs: origin.Addrs}), append(packet.Trail, own.Wire())
	if !own.Covers(point) {
		digits := own.detour(point, shift, int(min(packet.Digits, maxLevel)))
		if g := m.nextGroup(point, digits); g != nil {
			packet.Digits = uint32(max(digits-1, 0))
			m.forward(packet, g, 0)
		}
		return
	}
	answer := &pb.Answer{Nonce: packet.Nonce, Path: packet.Path, Trail: packet.Trail}
	switch {
	case origin.ID == m.env.Self:
		m.onAnswer(origin.ID, answer)
		return
	case origin.Legacy:
		answer.Group = encodeGroup(m.group)
	}
	m.send(origin.ID, &pb.Frame{Kind: &pb.Frame_Answer{Answer: answer}})
}
