package debruijn

import (
	"slices"
	"unicode/utf8"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/memberpb"
)

// Group is the paper's node, as one Chart has it. It never changes.
type Group struct {
	Prefix Prefix
	// Members is in the order of their keys, with those of an earlier release last.
	Members []step.Contact

	seats []seat
	// linked holds the groups that the graph has an edge to or from. related adds those on
	// either side in the key space, and the irregular links. Both are in order.
	linked, related []*Group

	// What the paper's rules make of the group: halves if it splits, whole if it merges,
	// and otherwise one of takers for each member that it gives away.
	halves []*Group
	whole  *Group
	takers []*Group
	// planned is its size once those moves are made, without restless members.
	planned int
	takes   bool
}

// seat is a live member, and the place that its own record claims.
type seat struct {
	*step.Member
	place Prefix
	// restless says that it changes places too often to be planned with.
	restless bool
}

func newGroup(prefix Prefix, seats []seat) *Group {
	g := &Group{Prefix: prefix, seats: seats, Members: make([]step.Contact, 0, len(seats))}
	for _, legacy := range []bool{false, true} {
		for _, s := range seats {
			if s.Legacy == legacy {
				g.Members = append(g.Members, step.Contact{ID: s.ID, Addrs: s.Addrs})
			}
		}
	}
	for _, s := range seats {
		if !s.restless {
			g.planned++
		}
	}
	return g
}

// Has reports whether id is a member of the group.
func (g *Group) Has(id member.ID) bool { return g.rank(id) >= 0 }

func (g *Group) rank(id member.ID) int {
	return slices.IndexFunc(g.Members, func(c step.Contact) bool { return c.ID == id })
}

func (g *Group) size() int { return len(g.Members) }

func (g *Group) empty() bool { return g.size() == 0 }

func (g *Group) level() int { return g.Prefix.level }

// sameAs reports whether two groups, either of which may be nil, have one id and the same members.
func (g *Group) sameAs(other *Group) bool {
	if g == nil || other == nil {
		return g == other
	}
	return g.Prefix == other.Prefix && slices.EqualFunc(g.Members, other.Members, func(a, b step.Contact) bool { return a.ID == b.ID })
}

// weight is the group's planned size, with extra members, accounting for its level:
// the size of a cluster that was as crowded everywhere.
func (g *Group) weight(extra int) int64 { return int64(g.planned+extra) << g.level() }

func encodeContact(c step.Contact) *memberpb.Contact {
	return &memberpb.Contact{Id: c.ID[:], Addrs: boundAddrs(c.Addrs)}
}

func boundAddrs(addrs []string) (bounded []string) {
	for _, addr := range addrs {
		if len(bounded) < maxAddrs && len(addr) <= maxAddrBytes && utf8.ValidString(addr) {
			bounded = append(bounded, addr)
		}
	}
	return bounded
}
