package debruijn

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"unicode/utf8"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/debruijnpb"
	"github.com/peerd/peerd/internal/wire/memberpb"
)

// Group is the paper's node, as its leader described it at one time. It never
// changes.
type Group struct {
	Prefix Prefix
	// Members is not empty, and starts with the leader. The rest succeed it in order.
	Members []step.Contact

	encoded []byte
	digest  uint64
}

func newGroup(prefix Prefix, members []step.Contact) *Group {
	pb := &debruijnpb.Group{Prefix: prefix.Wire()}
	for _, c := range members {
		pb.Members = append(pb.Members, encodeContact(c))
	}
	encoded := wire.Encode(pb)
	return &Group{prefix, members, encoded, digestOf(encoded)}
}

// parseGroup returns nil for anything malformed.
func parseGroup(encoded []byte) *Group {
	var pb debruijnpb.Group
	if len(encoded) > maxGroupBytes || !wire.Decode(encoded, &pb) {
		return nil
	}
	prefix, ok := PrefixFrom(pb.Prefix)
	if !ok || len(pb.Members) == 0 || len(pb.Members) > maxGroupMembers {
		return nil
	}
	g := &Group{prefix, make([]step.Contact, 0, len(pb.Members)), encoded, digestOf(encoded)}
	for _, raw := range pb.Members {
		c, ok := parseContact(raw)
		if !ok || g.Has(c.ID) {
			return nil
		}
		g.Members = append(g.Members, c)
	}
	return g
}

func digestOf(encoded []byte) uint64 {
	sum := sha256.Sum256(encoded)
	return binary.BigEndian.Uint64(sum[:])
}

func encodeContact(c step.Contact) *memberpb.Contact {
	return &memberpb.Contact{Id: c.ID[:], Addrs: c.Addrs}
}

func parseContact(pb *memberpb.Contact) (step.Contact, bool) {
	id, ok := member.IDFrom(pb.GetId())
	return step.Contact{ID: id, Addrs: boundAddrs(pb.GetAddrs())}, ok
}

// boundAddrs edits addrs in place.
func boundAddrs(addrs []string) []string {
	addrs = slices.DeleteFunc(addrs, func(addr string) bool { return len(addr) > maxAddrBytes || !utf8.ValidString(addr) })
	return addrs[:min(len(addrs), maxAddrs)]
}

// Has reports whether id is a member of the group.
func (g *Group) Has(id member.ID) bool { return g.rank(id) >= 0 }

func (g *Group) rank(id member.ID) int {
	for i := range g.Members {
		if g.Members[i].ID == id {
			return i
		}
	}
	return -1
}

func (g *Group) leader() step.Contact { return g.Members[0] }

func (g *Group) size() int { return len(g.Members) }

func (g *Group) level() int { return g.Prefix.level }

// weight is the group's size, with extra members, accounting for its level:
// the size of a cluster that was as crowded everywhere.
func (g *Group) weight(extra int) int64 { return int64(g.size()+extra) << g.level() }

func lighter(a, b *Group) int { return cmp.Compare(a.weight(0), b.weight(0)) }

// without returns the members less id. The last takes its place, so that the
// others keep their rank, and with it their links.
func without(members []step.Contact, id member.ID) []step.Contact {
	i := slices.IndexFunc(members, func(c step.Contact) bool { return c.ID == id })
	if i < 0 {
		return members
	}
	rest := slices.Clone(members)
	rest[i] = rest[len(rest)-1]
	return rest[:len(rest)-1]
}
