package debruijn

import (
	"slices"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// This file is the paper's third layer: greedy and multi-path routing.

// toward returns a point in the next group on the greedy route from p, which
// does not cover target. It finds the fewest digits to shift out, but at least
// the given number, so that the rest of p begins target, and shifts out one. The
// next group needs one fewer, so a route has at most ⌈level/shift⌉ hops.
//
// With a shift of 2, from 0110 to 1011…: 10 begins the target, so the packet
// stands at 01·1011…, and moves to 1011….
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

// detour returns how many of the digits remain once those that would lead from p
// to itself are shifted out.
func (p Prefix) detour(target Point, shift, digits int) int {
	digits = min(digits, p.digits(shift))
	for digits > 0 && p.Covers(p.toward(target, shift, digits)) {
		digits--
	}
	return digits
}

func (p Prefix) digits(shift int) int { return (p.level + shift - 1) / shift }

// nextGroup returns where to send a packet for a point outside this group. Where
// the table has a gap, any other group may know a way.
func (m *Machine) nextGroup(point Point, digits int) *Group {
	if g := m.covering(point); g != nil {
		return g
	}
	if g := m.covering(m.group.Prefix.toward(point, m.shift, digits)); g != nil || len(m.table) == 0 {
		return g
	}
	return pick(m, m.table).Group
}

// firstHops returns up to Degree groups for a multi-path route to start with:
// the greedy one, then one for each wrong digit. Where digits lead to the same
// group, irregular links make up the number, and then any other related group.
func (m *Machine) firstHops(point Point) []*Group {
	greedy := m.nextGroup(point, 0)
	if greedy == nil {
		return nil
	}
	own, hops := m.group.Prefix, []*Group{greedy}
	add := func(groups ...*Group) {
		for _, g := range groups {
			if g != nil && len(hops) < m.config.Degree && !slices.Contains(hops, g) {
				hops = append(hops, g)
			}
		}
	}
	rest := own.drop(m.shift)
	for digit := range Point(m.config.Degree) {
		next := rest.Then(digit<<(64-m.shift) | point>>m.shift)
		if !next.Prefix(rest.level + m.shift).Overlaps(greedy.Prefix) {
			add(m.covering(next))
		}
	}
	add(m.groups(func(g *Group) bool { return m.irregular(own, g.Prefix) })...)
	add(m.Status().Related...)
	return hops
}

// reachable returns g's member of the given rank, or the next whose connection
// has not failed.
func (m *Machine) reachable(g *Group, rank int) step.Contact {
	for i := range g.size() {
		c := g.Members[(rank+i)%g.size()]
		if _, down := m.down[c.ID]; !down && c.ID != m.env.Self && !m.banned(c.ID) {
			return c
		}
	}
	return g.Members[rank%g.size()]
}

func (m *Machine) newPacket(nonce uint64, point Point, path int) *pb.Packet {
	return &pb.Packet{Origin: encodeContact(m.self()), Nonce: nonce, Point: uint64(point), Path: uint32(path)}
}

func (m *Machine) sendPacket(to step.Contact, packet *pb.Packet) {
	origin := member.ID(packet.Origin.Id)
	if origin == m.env.Self {
		origin = member.ID{}
	}
	if to.ID != m.env.Self {
		m.meet(to)
		m.out.Relay(to.ID, origin, wire.Encode(&pb.Frame{Kind: &pb.Frame_Packet{Packet: packet}}))
	}
}

// forward passes a packet to this member's partner in g, or to the member so
// many ranks after it. In the last group, each path has a member of its own.
func (m *Machine) forward(packet *pb.Packet, g *Group, ranksAfter int) {
	rank := m.group.rank(m.env.Self) + ranksAfter
	if g.Prefix.Covers(Point(packet.Point)) {
		rank = int((packet.Nonce>>32 + uint64(packet.Path)) % uint64(g.size()))
	}
	m.sendPacket(m.reachable(g, rank), packet)
}

func (m *Machine) onPacket(from member.ID, packet *pb.Packet) {
	origin, ok := parseContact(packet.Origin)
	if !ok || m.banned(origin.ID) {
		return
	}
	if m.group == nil {
		if m.meetUnplaced(from); m.group == nil {
			return
		}
	}
	own := m.group.Prefix
	if len(packet.Trail) > min(maxHops, 2*own.level/m.shift+6) {
		return // it is circling a hole
	}
	packet.Origin, packet.Trail = encodeContact(origin), append(packet.Trail, own.Wire())
	if !own.Covers(Point(packet.Point)) {
		digits := own.detour(Point(packet.Point), m.shift, int(min(packet.Digits, maxLevel)))
		if g := m.nextGroup(Point(packet.Point), digits); g != nil {
			packet.Digits = uint32(max(digits-1, 0))
			m.forward(packet, g, 0)
		}
		return
	}
	answer := &pb.Answer{Nonce: packet.Nonce, Path: packet.Path, Trail: packet.Trail, Group: m.group.encoded}
	m.send(origin, &pb.Frame{Kind: &pb.Frame_Answer{Answer: answer}})
}

func (m *Machine) onAnswer(from member.ID, answer *pb.Answer) {
	l, sampled := m.lookups[answer.Nonce], m.placement != nil && answer.Nonce == m.placement.nonce
	if l == nil && !sampled && answer.Nonce != 0 {
		return
	}
	switch g := parseGroup(answer.Group); {
	case g == nil || !g.Has(from):
	case answer.Nonce == 0:
		m.consider(g)
	case sampled:
		m.sampled(g)
	default:
		m.tally(l, from, g, answer)
	}
}
