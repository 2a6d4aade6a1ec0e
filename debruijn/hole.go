package debruijn

import (
	"log/slog"
	"math"

	"github.com/peerd/peerd/internal/step"
)

// The sides of a group in the key space.
const (
	below = iota
	above
)

const (
	maxSeeksAtOnce = 4
	// auditHeartbeats is the time between a leader's checks for a rival.
	auditHeartbeats = 15
)

// beside returns the point next to the group on one side, if there is one.
func (m *Machine) beside(side int) (Point, bool) {
	own := m.group.Prefix
	if side == below {
		return own.first - 1, own.first != 0
	}
	return own.last() + 1, own.last() != math.MaxUint64
}

func (m *Machine) siblingSide() int {
	if m.group.Prefix.upper() {
		return below
	}
	return above
}

// towardSibling returns the sibling or, if that has split, its nearest part.
func (m *Machine) towardSibling() *Group {
	point, _ := m.beside(m.siblingSide())
	return m.covering(point)
}

// findGaps works out which related groups the table lacks.
func (m *Machine) findGaps() {
	own := m.group.Prefix
	m.gaps = m.gaps[:0]
	m.findGapsIn(own.drop(m.shift))
	for digit := range Point(m.config.Degree) {
		m.findGapsIn(Prefix{digit<<(64-m.shift) | own.first>>m.shift, own.level + m.shift})
	}
	for side := range m.holeSince {
		if point, ok := m.beside(side); ok && m.covering(point) == nil {
			m.gaps = append(m.gaps, point.Prefix(64))
			m.holeSince[side] = min(m.holeSince[side], m.now)
		} else {
			m.holeSince[side] = step.Never
		}
	}
	if len(m.gaps) > 0 {
		m.wakeBy(m.now + m.pace/8)
	}
}

func (m *Machine) findGapsIn(region Prefix) {
	if m.group.Prefix.Contains(region) {
		return
	}
	partly := m.group.Prefix.Overlaps(region)
	for _, l := range m.table {
		if l.Prefix.Contains(region) {
			return
		}
		partly = partly || l.Prefix.Overlaps(region)
	}
	if !partly {
		m.gaps = append(m.gaps, region)
		return
	}
	m.findGapsIn(region.child(0))
	m.findGapsIn(region.child(1))
}

// seekGaps asks around for the groups that the table lacks. With none lacking,
// it now and then asks who covers this group's own points, which exposes a
// rival, and who its irregular links are.
func (m *Machine) seekGaps() {
	if len(m.gaps) > 0 && m.due(&m.seekAt, m.pace/3) {
		for range min(len(m.gaps), maxSeeksAtOnce) {
			m.seek(pick(m, m.gaps))
		}
	}
	if len(m.table) > 0 && m.due(&m.auditAt, auditHeartbeats*m.config.Heartbeat) {
		own := m.group.Prefix
		m.seek(own)
		if len(m.groups(func(g *Group) bool { return own.LinksTo(g.Prefix, m.shift) })) < m.config.Degree {
			m.seek(own.sibling().drop(m.shift))
		}
	}
}

func (m *Machine) seek(region Prefix) {
	ways := m.contacts
	if len(m.table) > 0 && (len(ways) == 0 || len(m.gaps) == 0 || m.env.Rand.IntN(4) > 0) {
		ways = pick(m, m.table).Members
	}
	if len(ways) > 0 {
		m.sendPacket(pick(m, ways), m.newPacket(0, region.Then(Point(m.env.Rand.Uint64())), 0))
	}
}

// closeHole takes over points beside the group that nobody has claimed for a
// while. On the sibling's side the group drops its last bit. On the other side
// it must merge first, and waits longer, as the group across the hole may not.
func (m *Machine) closeHole() bool {
	near := m.siblingSide()
	switch {
	case m.holeSince[near] <= m.now-m.config.Suspect:
		m.out.Count("debruijn_holes_closed", 1)
		m.out.Log(slog.LevelWarn, "taking over from a lost group", "group", m.group.Prefix.sibling().String())
		m.setGroup(newGroup(m.group.Prefix.parent(), m.group.Members))
	case m.holeSince[1-near] <= m.now-2*m.config.Suspect:
		m.merge(true)
	default:
		return false
	}
	return true
}

// recheckHoles leaves a group with a new id two heartbeats at least to find who
// is beside it.
func (m *Machine) recheckHoles() {
	for side, since := range m.holeSince {
		m.holeSince[side] = max(since, m.now-m.config.Suspect+2*m.config.Heartbeat)
	}
}
