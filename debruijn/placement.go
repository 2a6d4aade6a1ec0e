package debruijn

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// This file is the paper's boot protocol: a joiner samples random points and
// asks the lightest of their groups to take it. A member that moves stays in
// its old group until the new one has.

// maxJoinHops bounds how often a joiner is passed on to a lighter group.
const maxJoinHops = 3

// placement is the search for a group. A member without a group always has one.
type placement struct {
	// foundAt is when the member may start an overlay of its own. It is zero until
	// another member turns up, and again whenever a group answers.
	foundAt time.Duration
	// nonce names the current attempt, and is zero between attempts.
	nonce             uint64
	chooseAt, retryAt time.Duration
	awaited           int
	candidates        []*Group
	asked             bool
}

func (m *Machine) foundOverlay() { m.setGroup(newGroup(Prefix{}, []step.Contact{m.self()})) }

// found joins through peer or, from within a group, asks peer's overlay who
// covers this group's points: if it is another overlay, a rival answers.
func (m *Machine) found(peer member.ID) {
	if peer == m.env.Self || m.banned(peer) || m.mates[peer] != nil {
		return
	}
	contact := step.Contact{ID: peer}
	m.remember(contact)
	switch {
	case m.group != nil:
		m.sendPacket(contact, m.newPacket(0, m.group.Prefix.Then(Point(m.env.Rand.Uint64())), 0))
	case m.placement.nonce == 0:
		m.sample([]step.Contact{contact})
	case len(m.placement.candidates) == 0:
		m.sendPacket(contact, m.newPacket(m.placement.nonce, Point(m.env.Rand.Uint64()), 0))
	}
}

// meetUnplaced handles a packet that reached a member without a group. When
// members only find others like them, as after a restart without the founder,
// the lower id starts an overlay. The wait runs from the first meeting: time
// spent alone is no sign that there is none, and the sender may be the way in.
func (m *Machine) meetUnplaced(from member.ID) {
	m.remember(step.Contact{ID: from})
	if p := m.placement; p.foundAt == 0 {
		p.foundAt = m.now + m.config.Suspect/2
	} else if m.now >= p.foundAt && m.env.Self.Compare(from) < 0 {
		m.foundOverlay()
	}
}

// startPlacement looks for a group, with special attention to one.
func (m *Machine) startPlacement(favored *Group) {
	m.remember(favored.leader())
	m.placement = &placement{}
	m.sample(favored.Members)
	m.placement.candidates = []*Group{favored}
	if m.thin(favored) && m.group != nil {
		m.placement.chooseAt = m.now // it cannot wait
		m.wakeBy(m.now)
	}
}

func (m *Machine) sample(ways []step.Contact) {
	p := m.placement
	*p = placement{
		foundAt: p.foundAt, nonce: m.env.Rand.Uint64() | 1, awaited: m.config.Samples,
		chooseAt: m.now + m.pace/4, retryAt: m.now + m.pace,
	}
	for range p.awaited {
		m.sendPacket(pick(m, ways), m.newPacket(p.nonce, Point(m.env.Rand.Uint64()), 0))
	}
	m.wakeBy(p.chooseAt)
}

func (m *Machine) sampled(g *Group) {
	if p := m.placement; p.awaited > 0 {
		p.awaited--
		p.foundAt, p.candidates = 0, append(p.candidates, g)
		m.remember(pick(m, g.Members))
		m.wakeBy(m.now)
	}
}

func (m *Machine) place() {
	p := m.placement
	switch {
	case p == nil:
		return
	case len(p.candidates) > 0 && !p.asked && (p.awaited == 0 || m.now >= p.chooseAt):
		m.askToJoin()
	case m.now < p.retryAt:
	case m.group != nil:
		m.placement = nil
	case len(m.contacts) > 0:
		m.sample(m.contacts)
	}
	for _, at := range []time.Duration{p.chooseAt, p.retryAt} {
		if at > m.now {
			m.wakeBy(at)
		}
	}
}

func (m *Machine) askToJoin() {
	p := m.placement
	best := slices.MinFunc(p.candidates, lighter)
	if m.thin(p.candidates[0]) {
		best = p.candidates[0]
	}
	p.asked, p.retryAt = true, m.now+m.pace
	m.send(best.leader(), &pb.Frame{Kind: &pb.Frame_Join{Join: &pb.Join{Joiner: encodeContact(m.self())}}})
}

func (m *Machine) onJoin(join *pb.Join) {
	joiner, ok := parseContact(join.Joiner)
	if !ok || m.group == nil || joiner.ID == m.env.Self || m.banned(joiner.ID) || join.Hops > maxJoinHops {
		return
	}
	passOn := func(to *Group) {
		m.send(to.leader(), &pb.Frame{Kind: &pb.Frame_Join{Join: &pb.Join{Joiner: join.Joiner, Hops: join.Hops + 1}}})
	}
	own := m.group
	lighterGroups := m.groups(func(g *Group) bool { return g.weight(1) <= own.weight(0) && !g.Has(joiner.ID) })
	switch {
	case !m.leads():
		passOn(own)
	case own.Has(joiner.ID): // it restarted, or the State was lost
		members := slices.Clone(own.Members)
		members[own.rank(joiner.ID)] = joiner
		m.setMembers(members)
		m.heard(joiner.ID)
		m.mates[joiner.ID].told = false
	case own.size() >= m.config.MaxMembers && len(lighterGroups) > 0 && join.Hops < maxJoinHops:
		passOn(pick(m, lighterGroups))
	case own.size() < 2*m.config.MaxMembers:
		m.setMembers(append(slices.Clip(own.Members), joiner))
	}
}
