package debruijn

import (
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// This file is the paper's first layer: who is in the group. Heartbeats form a
// star around the leader. The others watch each other only when it falls silent.

// mate is another member of this member's group.
type mate struct {
	since time.Duration
	// due is when it counts as gone unless heard from.
	due time.Duration
	// doubted says that its connection closed and it has not been heard since.
	doubted bool
	// told says that it was sent the leader's last State.
	told bool
}

// setGroup makes g, which lists this member, its group.
func (m *Machine) setGroup(g *Group) {
	old, oldMates := m.group, m.mates
	newLeader := old == nil || old.leader().ID != g.leader().ID
	m.group, m.mates = g, make(map[member.ID]*mate, g.size())
	for _, c := range g.Members {
		if c.ID == m.env.Self {
			continue
		}
		mt := oldMates[c.ID]
		if mt == nil {
			mt = &mate{since: m.now}
		}
		m.mates[c.ID] = mt
		if newLeader || oldMates[c.ID] == nil {
			mt.told = false
			if !mt.doubted {
				m.heard(c.ID)
			}
		}
	}
	if newLeader {
		m.offeredTo, m.placement, m.holeSince = member.ID{}, nil, [2]time.Duration{step.Never, step.Never}
		for _, l := range m.table {
			l.heard = m.now
		}
	}
	if old != nil && old.Prefix != g.Prefix {
		m.recheckHoles()
	}
	m.touch()
}

func (m *Machine) setMembers(members []step.Contact) { m.setGroup(newGroup(m.group.Prefix, members)) }

// leaveGroup starts the search for a new place, by way of the groups known.
func (m *Machine) leaveGroup() {
	for _, l := range m.table {
		m.remember(pick(m, l.Members))
	}
	m.group, m.mates, m.table, m.gaps = nil, nil, nil, nil
	m.placement = &placement{}
	m.touch()
}

func (m *Machine) heard(id member.ID) {
	mt := m.mates[id]
	mt.due, mt.doubted = step.Never, false
	if m.leads() || id == m.group.leader().ID {
		mt.due = m.now + m.config.Suspect
	}
}

func (m *Machine) gone(id member.ID) bool {
	return id != m.env.Self && (m.mates[id].due <= m.now || m.banned(id))
}

// leaderLate reports whether the leader has missed two heartbeats, or worse.
func (m *Machine) leaderLate() bool {
	id := m.group.leader().ID
	return !m.leads() && (m.gone(id) || m.mates[id].due-m.now < m.config.Suspect-m.config.Heartbeat*5/2 || m.mates[id].doubted)
}

// watchMates drops the members that are gone, if this member is the first that
// is not.
func (m *Machine) watchMates() {
	if m.group == nil {
		return
	}
	members := m.group.Members
	first := slices.IndexFunc(members, func(c step.Contact) bool { return !m.gone(c.ID) })
	if members[first].ID != m.env.Self {
		// Members that disagree on the order could wait for each other for ever.
		if m.mates[members[0].ID].due <= m.now-m.config.Suspect {
			m.leaveGroup()
		}
		return
	}
	for _, c := range slices.Backward(m.group.Members) {
		if m.gone(c.ID) {
			members = without(members, c.ID)
		}
	}
	if len(members) < m.group.size() {
		members = slices.Clone(members)
		self := slices.IndexFunc(members, func(c step.Contact) bool { return c.ID == m.env.Self })
		members[0], members[self] = members[self], members[0]
		m.setMembers(members)
	}
}

func (m *Machine) beat() {
	if !m.due(&m.beatAt, m.config.Heartbeat) {
		return
	}
	maps.DeleteFunc(m.down, func(_ member.ID, at time.Duration) bool { return m.now-at > m.config.Suspect })
	if m.group == nil {
		return
	}
	late := m.leaderLate()
	for rank, c := range m.group.Members {
		switch {
		case c.ID == m.env.Self:
		case late:
			m.question(c)
		case rank == 0 || m.leads():
			m.reply(c.ID, m.beatFrame(false))
		}
	}
}

func (m *Machine) beatFrame(answer bool) *pb.Frame {
	return &pb.Frame{Kind: &pb.Frame_Beat{Beat: &pb.Beat{Digest: m.published.digest, Answer: answer, Leads: m.leads()}}}
}

// question gives a mate half the usual time to show that it lives.
func (m *Machine) question(c step.Contact) {
	mt := m.mates[c.ID]
	mt.due = min(mt.due, m.now+m.config.Suspect/2)
	m.send(c, m.beatFrame(true))
}

// linkDown believes a closed connection only once a new one has failed too.
func (m *Machine) linkDown(id member.ID) {
	m.down[id] = m.now
	switch mt := m.mates[id]; {
	case mt == nil:
	case mt.doubted:
		mt.due = min(mt.due, m.now)
		m.wakeBy(m.now)
	default:
		mt.doubted = true
		m.question(m.group.Members[m.group.rank(id)])
	}
}

func (m *Machine) onBeat(from member.ID, beat *pb.Beat) {
	mt := m.mates[from]
	if mt == nil {
		m.remember(step.Contact{ID: from})
		m.sendLeave(from)
		return
	}
	// Members that follow each other, or both lead, must part.
	if beat.Leads && !m.leads() || !beat.Leads && from != m.group.leader().ID {
		m.heard(from)
	}
	if m.leads() && beat.Digest != m.published.digest && !m.changed {
		m.reply(from, m.stateFrame(m.group, nil))
	} else if beat.Answer {
		m.reply(from, m.beatFrame(false))
	}
}

func (m *Machine) sendLeave(to member.ID) {
	leave := &pb.Leave{}
	if m.group != nil {
		leave.Group = m.group.encoded
	}
	m.reply(to, &pb.Frame{Kind: &pb.Frame_Leave{Leave: leave}})
}

func (m *Machine) onLeave(from member.ID, theirs *Group) {
	mt := m.mates[from]
	if mt == nil || m.now-mt.since < m.config.Heartbeat/2 {
		return // the news that made it a mate may not have reached it yet
	}
	mt.due = m.now
	m.wakeBy(m.now)
	if theirs == nil || !theirs.Prefix.Overlaps(m.group.Prefix) {
		return
	}
	if from == m.group.leader().ID && (theirs.Prefix == m.group.Prefix || !m.thin(theirs)) {
		// The group lives on, and has dropped this member.
		m.leaveGroup()
		m.startPlacement(theirs)
		return
	}
	m.consider(theirs)
}

// stateFrame tells a member of g its group and this member's table, leaving out
// the bodies of the groups that it has.
func (m *Machine) stateFrame(g *Group, has []uint64) *pb.Frame {
	state := &pb.State{}
	add := func(g *Group) {
		state.Digests = append(state.Digests, g.digest)
		if !slices.Contains(has, g.digest) {
			state.Groups = append(state.Groups, g.encoded)
		}
	}
	add(g)
	for _, l := range m.table {
		add(l.Group)
	}
	return &pb.Frame{Kind: &pb.Frame_State{State: state}}
}

// obeys reports whether from may tell this member where it belongs. A follower
// takes a successor's word that the leader is gone: if it waited to see for
// itself, it would miss whoever joins meanwhile.
func (m *Machine) obeys(from member.ID) bool {
	return m.placement != nil || from == m.offeredTo || m.mates[from] != nil && !m.leads()
}

func (m *Machine) onState(from member.ID, state *pb.State) {
	if !m.obeys(from) {
		return
	}
	groups := m.resolve(state)
	if len(groups) == 0 || !groups[0].Has(m.env.Self) {
		return // the next heartbeat's digest asks for the whole State
	}
	old, led := m.group, m.leads()
	m.table, m.gaps = m.table[:0], nil
	if m.touch(); groups[0] != old {
		m.setGroup(groups[0])
	}
	m.adopt(groups[1:])
	if m.mates[from] != nil {
		m.heard(from)
	}
	switch {
	case led: // the sibling took the offer, and this member's followers must hear of it
		for _, c := range old.Members {
			m.send(c, m.stateFrame(m.group, nil))
		}
	case old != nil && !old.Has(from):
		m.sendLeave(old.leader().ID)
	}
}

// resolve returns the groups that a State names, or none if one is missing.
func (m *Machine) resolve(state *pb.State) []*Group {
	if len(state.Digests) > maxTableGroups+1 || len(state.Groups) > len(state.Digests) {
		return nil
	}
	known := append(m.Status().Related, m.group)
	for _, encoded := range state.Groups {
		known = append(known, parseGroup(encoded))
	}
	groups := make([]*Group, len(state.Digests))
	for i, digest := range state.Digests {
		at := slices.IndexFunc(known, func(g *Group) bool { return g != nil && g.digest == digest })
		if at < 0 {
			return nil
		}
		groups[i] = known[at]
	}
	return groups
}
