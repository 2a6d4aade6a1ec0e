package debruijn

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/heartbeat"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	pb "github.com/peerd/peerd/internal/core/wire/debruijnpb"
	"github.com/peerd/peerd/internal/machine/directory"
)

// links is the members that this one links to. It lists only those that answer it.
type links struct {
	monitor *heartbeat.Monitor
	// until holds when each link ends, which is never while the chart asks for it.
	until map[member.ID]time.Duration
	// pairings holds this member's partners in each group that is linked to paired.
	pairings map[Prefix]pairing
	paired   *Group
	told     step.Neighbors
	stale    bool
}

type pairing struct {
	group    *Group
	partners []member.ID
}

// askForBeat sends the monitor's question.
func (m *Machine) askForBeat(id member.ID) {
	m.send(id, &pb.Frame{Kind: &pb.Frame_Beat{Beat: &pb.Beat{Answer: true, Leads: m.group != nil}}})
}

// relink has the next tick, which comes at once, choose the links again.
func (m *Machine) relink() {
	m.stale = true
	m.alarm.Set(m.now)
}

// heard records a sign of life. A link that is down, and that the chart does not ask for any more,
// is forgotten and not revived.
func (m *Machine) heard(id member.ID) {
	delete(m.unreachable, id)
	if m.until[id] != step.Never && m.monitor.State(id) == heartbeat.Down {
		m.monitor.Forget(id)
		m.stale = true
	}
	m.stale = m.monitor.Heard(m.now, id) || m.stale
}

func (m *Machine) linkDown(id member.ID) {
	if m.monitor.Closed(m.now, id) {
		m.relink()
	}
	m.reroute(id)
}

// chooseLinks watches the member's group, and its partners in each linked one.
func (m *Machine) chooseLinks() {
	for id, until := range m.until {
		m.until[id] = min(until, m.now+m.grace())
	}
	wanted := append(m.groupPeers(), m.pair()...)
	if m.drawn != nil || m.chart != nil && m.chart.hasLegacy {
		wanted = append(slices.DeleteFunc(wanted, m.isLegacy), m.legacyLinks()...)
	}
	if m.drawn != nil { // the chart is out of date
		wanted = slices.DeleteFunc(wanted, m.view.Excludes)
	}
	for _, id := range wanted[:min(len(wanted), MaxNeighbors)] {
		m.until[id] = step.Never
		if m.monitor.Watch(m.now, id); m.monitor.State(id) == heartbeat.Down {
			m.monitor.Retry(m.now, id)
			m.alarm.Set(m.now + m.config.Heartbeat)
		}
	}
	crowded := len(m.until) > MaxNeighbors
	maps.DeleteFunc(m.until, func(id member.ID, until time.Duration) bool {
		ended := until <= m.now || until != step.Never && (crowded || m.view.Excludes(id))
		if ended {
			m.monitor.Forget(id)
			m.stale = true
		} else {
			m.alarm.Set(until)
		}
		return ended
	})
}

// grace is how long a link is kept after the chart has stopped asking for it. By then the links
// that replace it are in the directory, so no member seems down in between.
func (m *Machine) grace() time.Duration {
	return directory.RecordSpacing(len(m.view.Members)) + m.pace/2
}

// groupPeers returns the other members of the group. While the group is far too large, it returns
// only those nearest to this member in the group's order.
func (m *Machine) groupPeers() (ids []member.ID) {
	if m.group == nil {
		return nil
	}
	rank, size := m.group.rank(m.env.Self), m.group.size()
	for i := 1; i < size; i++ {
		if id := m.group.Members[(rank+i)%size].ID; min(i, size-i) <= m.config.MaxMembers/2 {
			ids = append(ids, id)
		}
	}
	return ids
}

// pair returns this member's partners in the linked groups.
func (m *Machine) pair() []member.ID {
	if m.group == nil {
		return nil
	}
	before := m.pairings
	if m.pairings = make(map[Prefix]pairing, len(m.group.linked)); !m.group.sameAs(m.paired) {
		before = nil
	}
	m.paired = m.group
	var partners []member.ID
	for _, g := range m.group.linked {
		p := before[g.Prefix]
		if !g.sameAs(p.group) {
			p.partners = m.partnersIn(g)
		}
		m.pairings[g.Prefix], partners = pairing{g, p.partners}, append(partners, p.partners...)
	}
	return partners
}

// partnersIn returns this member's partners in g. It pairs the members of the two groups, those
// with the closest keys first. If one group is larger, members of the other take several partners,
// as far as MaxNeighbors allows. Both ends arrive at the same pairs, and few pairs change when a
// member comes or goes.
func (m *Machine) partnersIn(g *Group) (partners []member.ID) {
	type pair struct {
		own, other int
		distance   uint64
	}
	own, other := m.group.Members, g.Members
	own, other = own[:min(len(own), 2*m.config.MaxMembers)], other[:min(len(other), 2*m.config.MaxMembers)]
	pairs := make([]pair, 0, len(own)*len(other))
	for i, a := range own {
		for j, b := range other {
			pairs = append(pairs, pair{i, j, binary.BigEndian.Uint64(a.ID[:]) ^ binary.BigEndian.Uint64(b.ID[:])})
		}
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.distance, b.distance) })
	ownLinks, otherLinks := make([]int, len(own)), make([]int, len(other))
	// Within one level, at most 2K groups are linked from a group and K to it.
	for round := range max((MaxNeighbors-m.config.MaxMembers)/(3*m.config.Degree), 1) {
		for _, p := range pairs {
			a, b := &ownLinks[p.own], &otherLinks[p.other]
			if min(*a, *b) == 0 && max(*a, *b) <= round {
				if *a, *b = *a+1, *b+1; own[p.own].ID == m.env.Self {
					partners = append(partners, other[p.other].ID)
				}
			}
		}
	}
	return partners
}

func (m *Machine) tellNeighbors() {
	if !m.stale {
		return
	}
	m.stale = false
	note := step.Neighbors{IDs: m.monitor.Up(), Lost: m.monitor.Lost(), Group: m.place.String(), InGroup: m.placed}
	if m.group == nil {
		note.Unready = "it has not found its group yet"
	}
	if note = note.With(m.ring); !note.Equal(m.told) {
		m.told = note
		m.out.Early.Tell(step.Everyone, note)
	}
}
