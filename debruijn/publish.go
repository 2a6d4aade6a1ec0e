package debruijn

import (
	"bytes"
	"log/slog"
	"slices"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
)

// Placed is the overlay's note to the ledger whenever its group changes. Group
// is nil while the member has none.
type Placed struct{ Group *Group }

// publication is what others were last told.
type publication struct {
	group *Group
	// digests are those of the group and the table, and digest sums them.
	digests   []uint64
	digest    uint64
	neighbors step.Neighbors
}

// publish tells the other machines of a change and, from a leader, the group's
// members and the related groups. Changes that come together go out as one.
func (m *Machine) publish() {
	if !m.changed {
		return
	}
	m.changed = false
	old := m.published
	m.published = publication{group: m.group}
	if m.group != nil {
		if m.leads() && m.group != old.group {
			m.announce(old.group)
		}
		m.pruneTable()
		m.published.digests = append(make([]uint64, 0, len(m.table)+1), m.group.digest)
		for _, l := range m.table {
			m.published.digests = append(m.published.digests, l.digest)
		}
		for _, digest := range m.published.digests {
			m.published.digest += digest
		}
	}
	if m.leads() {
		m.findGaps()
		m.tellMates(old)
	}
	if m.group != old.group {
		m.out.Tell(step.Ledger, Placed{m.group})
	}
	m.tellNeighbors(old.neighbors)
}

func (m *Machine) tellMates(old publication) {
	var change []byte
	for _, c := range m.group.Members[1:] {
		if mt := m.mates[c.ID]; !mt.told {
			mt.told = true
			m.send(c, m.stateFrame(m.group, nil))
		} else if old.digest != m.published.digest {
			if change == nil {
				change = wire.Encode(m.stateFrame(m.group, old.digests))
			}
			m.out.Send(c.ID, change)
		}
	}
}

func (m *Machine) tellNeighbors(old step.Neighbors) {
	note := step.Neighbors{Unready: "no member of the overlay has taken this one into a group yet"}
	if m.group != nil {
		note = step.Neighbors{IDs: m.meetNeighbors(old.IDs), Group: m.group.Prefix.String(), InGroup: true}
	}
	m.published.neighbors = note
	moved := note.Group != old.Group || note.Unready != old.Unready || note.InGroup != old.InGroup
	if moved && note.InGroup {
		m.out.Log(slog.LevelDebug, "in a new group", "group", note.Group, "members", m.group.size())
	}
	if moved || !slices.Equal(note.IDs, old.IDs) {
		m.out.Tell(step.Everyone, note)
	}
}

// meetNeighbors returns the neighbors in order, and tells the driver where the
// new ones are.
func (m *Machine) meetNeighbors(old []member.ID) []member.ID {
	contacts := slices.DeleteFunc(m.neighbors(), func(c *step.Contact) bool { return c.ID == m.env.Self || m.banned(c.ID) })
	contacts = contacts[:min(len(contacts), MaxNeighbors)]
	slices.SortFunc(contacts, func(a, b *step.Contact) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	ids := make([]member.ID, len(contacts))
	for i, c := range contacts {
		for len(old) > 0 && bytes.Compare(old[0][:], c.ID[:]) < 0 {
			old = old[1:]
		}
		if ids[i] = c.ID; len(old) == 0 || old[0] != c.ID {
			m.meet(*c)
		}
	}
	return slices.Compact(ids)
}

// neighbors lists the whole group, and this member's partners in each linked
// one. Two groups pair their members by rank, going round the smaller group
// again as often as MaxNeighbors allows, so both ends arrive at the same pairs.
func (m *Machine) neighbors() []*step.Contact {
	contacts := make([]*step.Contact, 0, MaxNeighbors)
	for i := range m.group.Members {
		contacts = append(contacts, &m.group.Members[i])
	}
	rank, size := m.group.rank(m.env.Self), m.group.size()
	// Within one level, at most 2K groups are linked from a group and K to it.
	rounds := (MaxNeighbors - m.config.MaxMembers) / (3 * m.config.Degree)
	for _, g := range m.groups(m.linked) {
		pairs := min(max(size, g.size()), rounds*min(size, g.size()))
		for i := rank; i < pairs; i += size {
			contacts = append(contacts, &g.Members[i%g.size()])
		}
	}
	return contacts
}
