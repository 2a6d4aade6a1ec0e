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

	declared []declaration
	// linked holds the groups that the graph has an edge to or from. related adds those on
	// either side in the key space, and the irregular links. Both are in order.
	linked, related []*Group

	// What the paper's rules make of the group: halves if it splits, whole if it merges,
	// and otherwise one of takers for each member that it gives away.
	halves []*Group
	whole  *Group
	takers []*Group
	// planned is its size once those moves are made, without damped members. takes says that it is
	// to receive a member.
	planned int
	takes   bool
}

// declaration is a live member, and the place that its own record declares.
type declaration struct {
	*step.Member
	place Prefix
	// damped says that it changes places too often to be counted in plans. See damping.go.
	damped bool
}

func newGroup(prefix Prefix, declared []declaration) *Group {
	g := &Group{Prefix: prefix, declared: declared, Members: make([]step.Contact, 0, len(declared))}
	for _, legacy := range []bool{false, true} {
		for _, s := range declared {
			if s.Legacy == legacy {
				g.Members = append(g.Members, step.Contact{ID: s.ID, Addrs: s.Addrs})
			}
		}
	}
	for _, s := range declared {
		if !s.damped {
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

// weight says how crowded the group is: its planned size, plus extra members, times 2^level. That
// is the size of a cluster whose whole key space was as crowded.
func (g *Group) weight(extra int) int64 { return int64(g.planned+extra) << g.level() }

// encodeContact keeps as many of the addresses as the limits allow.
func encodeContact(c step.Contact) *memberpb.Contact {
	unfit := func(addr string) bool { return len(addr) > maxAddrBytes || !utf8.ValidString(addr) }
	addrs := slices.DeleteFunc(slices.Clone(c.Addrs), unfit)
	return &memberpb.Contact{Id: c.ID[:], Addrs: addrs[:min(len(addrs), maxAddrs)]}
}
