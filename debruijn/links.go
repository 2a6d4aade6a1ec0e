package debruijn

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	pb "github.com/peerd/peerd/internal/wire/debruijnpb"
)

// This file is the paper's second layer: which other groups a group knows.
// Leaders keep the table, on the word of each group's own leader.

// link is a related group, and when its leader was last heard.
type link struct {
	*Group
	heard time.Duration
}

// linked reports whether the graph has an edge between this group and g.
func (m *Machine) linked(g *Group) bool {
	own := m.group.Prefix
	return own.LinksTo(g.Prefix, m.shift) || g.Prefix.LinksTo(own, m.shift)
}

// irregular reports whether from, which has only half as many links to a
// shallower level, keeps to as it did before its last split.
func (m *Machine) irregular(from, to Prefix) bool {
	return to.level < from.level && from.parent().LinksTo(to, m.shift)
}

// related reports whether g belongs in the table. The relation is symmetric.
// The groups on either side in the key space are there for merges and holes.
func (m *Machine) related(g *Group) bool {
	own, other := m.group.Prefix, g.Prefix
	return !own.Overlaps(other) && (m.linked(g) || own.precedes(other) || other.precedes(own) ||
		m.irregular(own, other) || m.irregular(other, own))
}

// groups returns those in the table that match.
func (m *Machine) groups(match func(*Group) bool) []*Group {
	groups := make([]*Group, 0, len(m.table))
	for _, l := range m.table {
		if match(l.Group) {
			groups = append(groups, l.Group)
		}
	}
	return groups
}

func (m *Machine) covering(point Point) *Group {
	for _, l := range m.table {
		if l.Prefix.Covers(point) {
			return l.Group
		}
	}
	return nil
}

func (m *Machine) ledBy(id member.ID) *link {
	for _, l := range m.table {
		if l.Members[0].ID == id {
			return l
		}
	}
	return nil
}

// insert adds g to the table, unless it overlaps a group there or does not fit.
func (m *Machine) insert(g *Group) bool {
	bytes := len(g.encoded)
	for _, l := range m.table {
		if l.Prefix.Overlaps(g.Prefix) {
			return false
		}
		bytes += len(l.encoded)
	}
	if len(m.table) >= maxTableGroups || bytes > maxTableBytes {
		return false
	}
	at, _ := slices.BinarySearchFunc(m.table, g, func(l *link, g *Group) int { return l.Prefix.compare(g.Prefix) })
	m.table = slices.Insert(m.table, at, &link{g, m.now})
	m.touch()
	return true
}

// adopt takes over what another leader knew.
func (m *Machine) adopt(groups []*Group) {
	for _, g := range groups {
		if g != nil && g.leader().ID != m.env.Self && !g.Prefix.Overlaps(m.group.Prefix) {
			m.insert(g)
		}
	}
}

func (m *Machine) forget(match func(*link) bool) {
	before := len(m.table)
	if m.table = slices.DeleteFunc(m.table, match); len(m.table) < before {
		m.touch()
	}
}

func (m *Machine) pruneTable() {
	m.table = slices.DeleteFunc(m.table, func(l *link) bool { return !m.related(l.Group) })
}

func (m *Machine) helloFrame(answer bool) *pb.Frame {
	return &pb.Frame{Kind: &pb.Frame_Hello{Hello: &pb.Hello{Group: m.group.encoded, Answer: answer}}}
}

func hintFrame(g *Group, follower bool) *pb.Frame {
	hint := &pb.Hint{Follower: follower}
	if g != nil {
		hint.Group = g.encoded
	}
	return &pb.Frame{Kind: &pb.Frame_Hint{Hint: hint}}
}

// announce tells the related groups, and those that were until now, of a change
// in this one.
func (m *Machine) announce(old *Group) {
	inherited := old == nil || old.Prefix != m.group.Prefix || old.leader().ID != m.env.Self
	for _, l := range m.table {
		m.send(m.reachable(l.Group, 0), m.helloFrame(inherited))
	}
}

// watchLinks greets the related groups. It tries every member of one whose
// leader is silent, and forgets it once a successor has had time to speak up.
func (m *Machine) watchLinks() {
	if !m.due(&m.greetAt, 2*m.config.Heartbeat) {
		return
	}
	m.forget(func(l *link) bool {
		silent := m.now-l.heard > 2*m.config.Suspect
		if silent {
			m.remember(pick(m, l.Members))
		}
		return silent
	})
	for _, l := range m.table {
		if _, down := m.down[l.leader().ID]; !down && m.now-l.heard < m.config.Suspect {
			m.send(l.leader(), &pb.Frame{Kind: &pb.Frame_Hello{Hello: &pb.Hello{Digest: m.group.digest}}})
			continue
		}
		for _, c := range l.Members {
			m.send(c, m.helloFrame(true))
		}
	}
}

func (m *Machine) onHello(from member.ID, hello *pb.Hello) {
	if !m.leads() {
		m.remember(step.Contact{ID: from})
		m.reply(from, hintFrame(m.group, true))
		if g := parseGroup(hello.Group); g != nil {
			m.consider(g)
		}
		return
	}
	known := m.ledBy(from)
	if len(hello.Group) == 0 {
		if known != nil && known.digest == hello.Digest {
			known.heard = m.now
		} else {
			m.reply(from, m.helloFrame(true))
		}
		return
	}
	g := parseGroup(hello.Group)
	switch {
	case g == nil || g.leader().ID != from:
	case g.Prefix.Overlaps(m.group.Prefix):
		m.contest(g)
	case known != nil && known.digest == g.digest:
		known.heard = m.now
		m.answerHello(g, hello.Answer)
	default:
		m.answerHello(g, m.learn(g) && known == nil || hello.Answer)
	}
}

// answerHello also mentions the sibling: when two linked groups split at once,
// the new halves know only each other's old leaders.
func (m *Machine) answerHello(g *Group, wanted bool) {
	if !wanted {
		return
	}
	m.reply(g.leader().ID, m.helloFrame(false))
	if sibling := m.towardSibling(); sibling != nil && sibling.Prefix != g.Prefix {
		m.reply(g.leader().ID, hintFrame(sibling, false))
	}
}

func (m *Machine) onHint(from member.ID, hint *pb.Hint) {
	g := parseGroup(hint.Group)
	if l := m.ledBy(from); hint.Follower && l != nil && m.leads() {
		// A leader that follows a successor leaves the group in good hands.
		if g == nil || !g.Prefix.Overlaps(l.Prefix) {
			m.forget(func(other *link) bool { return other == l })
		}
	}
	if g != nil {
		m.consider(g)
	}
}

// consider checks hearsay of g with its leader, if it would be news.
func (m *Machine) consider(g *Group) {
	switch known := m.ledBy(g.leader().ID); {
	case m.group == nil:
		m.remember(g.leader())
	case g.leader().ID == m.group.leader().ID || known != nil && known.Prefix == g.Prefix:
	case !m.leads():
		// Only the leader is told, and a leader passes nothing on, so no hint circles.
		if m.group.Prefix.Overlaps(g.Prefix) || m.related(g) {
			m.send(m.group.leader(), hintFrame(g, false))
		}
	case m.group.Prefix.Overlaps(g.Prefix) || m.related(g):
		m.send(g.leader(), m.helloFrame(true))
	}
}
