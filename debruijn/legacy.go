package debruijn

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/setting"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	pb "github.com/peerd/peerd/internal/core/wire/debruijnpb"
)

// A legacy member is one whose record has revision 0. It expects its group to have a leader that
// tells it where it belongs. So that a cluster can upgrade while it runs, the first upgraded member
// of each group plays that leader, and tells the legacy members what the chart says. It believes
// nothing that they send: only their records count, as anybody's do.

// maxLegacyMembers and maxLegacyGroups are the most that such a member reads.
const maxLegacyMembers, maxLegacyGroups = setting.MaxLegacyMembers, 128

func (m *Machine) isLegacy(id member.ID) bool {
	known := m.view.Lookup(id)
	return known != nil && known.Legacy
}

// legacyLinks returns the legacy members that list this one. They choose their own partners.
func (m *Machine) legacyLinks() (ids []member.ID) {
	for i := 0; m.view != nil && i < len(m.view.Members); i++ {
		if other := &m.view.Members[i]; other.Legacy && other.Present() && other.ListsLink(m.env.Self) {
			ids = append(ids, other.ID)
		}
	}
	return ids
}

// joinLegacy asks for a place in a leader's group, if the ring gives this member too few links.
func (m *Machine) joinLegacy(peer member.ID) {
	if known := m.view.Lookup(peer); (known == nil || known.Legacy) && (m.group == nil || m.drawn != nil) {
		m.send(peer, &pb.Frame{Kind: &pb.Frame_Join{Join: &pb.Join{Joiner: encodeContact(m.self())}}})
	}
}

// legacyHost returns the group that has taken this member in, if there is no other way in.
func (m *Machine) legacyHost() *Group {
	votes := map[*Group]int{}
	var host *Group
	for _, id := range m.legacyLinks() {
		if g := m.chart.homes[id]; g != nil && len(m.ring.IDs) < max(m.ring.Needed, 1) {
			if votes[g]++; votes[g] > votes[host] {
				host = g
			}
		}
	}
	return host
}

func (m *Machine) leads(g *Group) bool { return g != nil && g.rank(m.env.Self) == 0 }

// greetLegacy tells the legacy members of the group where they belong. If one of them leads a group
// of its own at this place, the Hello makes it step down, since this group is the larger.
func (m *Machine) greetLegacy() {
	if !m.leads(m.group) || !m.isLegacy(m.group.Members[m.group.size()-1].ID) {
		return
	}
	if m.now >= m.greetAt {
		m.greetAt = m.now + m.config.Heartbeat/2
		for _, c := range m.group.Members {
			if m.isLegacy(c.ID) {
				m.sendState(c.ID, 0)
				m.sendHello(c.ID)
			}
		}
	}
	m.alarm.Set(m.greetAt)
}

func (m *Machine) answerLegacy(from member.ID, f *pb.Frame) {
	switch beat := f.GetBeat(); {
	case m.group == nil || m.drawn != nil && beat.GetLeads():
		if beat != nil { // it stays in the group that gives it its links
			m.send(from, &pb.Frame{Kind: &pb.Frame_Beat{Beat: &pb.Beat{}}})
		}
	case beat.GetLeads():
		m.send(from, &pb.Frame{Kind: &pb.Frame_Leave{Leave: &pb.Leave{Group: encodeGroup(m.group)}}})
	case beat != nil:
		if g := m.legacyHome(from); m.leads(g) || beat.Answer {
			m.send(from, &pb.Frame{Kind: &pb.Frame_Beat{Beat: &pb.Beat{Leads: m.leads(g)}}})
		}
		if m.leads(m.group) {
			m.sendState(from, beat.Digest)
		}
	case f.GetJoin() != nil:
		if joiner, _ := member.IDFrom(f.GetJoin().Joiner.GetId()); joiner == from {
			m.sendState(from, 0)
		}
	case f.GetHello() != nil:
		m.sendHello(from)
	}
}

// legacyHome is the group that the chart sends a legacy member to, or else this one.
func (m *Machine) legacyHome(id member.ID) *Group {
	if m.chart.homes[id] != nil {
		return m.chart.next(id, 0)
	}
	return m.group
}

func (m *Machine) sendHello(to member.ID) {
	if m.leads(m.group) {
		m.send(to, &pb.Frame{Kind: &pb.Frame_Hello{Hello: &pb.Hello{Group: encodeGroup(m.group)}}})
	} else {
		m.send(to, &pb.Frame{Kind: &pb.Frame_Hint{Hint: &pb.Hint{Group: encodeGroup(m.group), Follower: true}}})
	}
}

// sendState tells a legacy member its group and the related ones. has is the sum of the digests of
// the groups that it knows, and nothing is sent if that is up to date.
func (m *Machine) sendState(to member.ID, has uint64) {
	home := m.legacyHome(to)
	members := home.Members
	if !home.Has(to) {
		members = append(slices.Clip(members), step.Contact{ID: to, Addrs: m.view.Lookup(to).Addrs})
	}
	state := &pb.State{Groups: [][]byte{encodeGroup(&Group{Prefix: home.Prefix, Members: members})}}
	size := 0
	for _, g := range m.chart.covering(home.Prefix.first).related {
		if !g.empty() && len(state.Groups) < maxLegacyGroups && size < step.MaxFrameBytes/2 {
			encoded := encodeGroup(g)
			state.Groups, size = append(state.Groups, encoded), size+len(encoded)
		}
	}
	sum := uint64(0)
	for _, encoded := range state.Groups {
		hash := sha256.Sum256(encoded)
		state.Digests = append(state.Digests, binary.BigEndian.Uint64(hash[:]))
		sum += binary.BigEndian.Uint64(hash[:])
	}
	if sum != has {
		m.send(to, &pb.Frame{Kind: &pb.Frame_State{State: state}})
	}
}

func encodeGroup(g *Group) []byte {
	group := &pb.Group{Prefix: g.Prefix.Wire()}
	for _, c := range g.Members[:min(g.size(), maxLegacyMembers)] {
		group.Members = append(group.Members, encodeContact(c))
	}
	return wire.Encode(group)
}
