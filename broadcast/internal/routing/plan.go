package routing

import (
	"crypto/sha256"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/routingpb"
)

// PlanID is a plan's hash. The zero PlanID means flooding.
type PlanID [16]byte

// PlanIDFrom reads a PlanID off the wire. Anything malformed means flooding.
func PlanIDFrom(b []byte) PlanID {
	if len(b) != len(PlanID{}) {
		return PlanID{}
	}
	return PlanID(b)
}

// Bytes is the inverse of PlanIDFrom.
func (id PlanID) Bytes() []byte {
	if id == (PlanID{}) {
		return nil
	}
	return id[:]
}

func planIDOf(encoded []byte) PlanID {
	sum := sha256.Sum256(encoded)
	return PlanID(sum[:16])
}

// plan is a source's routes as they concern this member.
type plan struct {
	id      PlanID
	encoded []byte
	members []member.ID // sorted
	next    []member.ID
	// upstream lists who forwards to this member, nearest to the source first.
	upstream []member.ID
	sentTo   map[member.ID]bool
}

func encodePlan(members []member.ID, next [][]int) []byte {
	var pb routingpb.Plan
	for i, id := range members {
		pb.Members = append(pb.Members, id[:]...)
		pb.Next = append(pb.Next, uint32(len(next[i])))
		for _, j := range next[i] {
			pb.Next = append(pb.Next, uint32(j))
		}
	}
	return wire.Encode(&pb)
}

// parsePlan returns nil if encoded is not a plan that includes source.
func parsePlan(encoded []byte, source, self member.ID) *plan {
	var pb routingpb.Plan
	if !wire.Decode(encoded, &pb) || len(pb.Members)%len(self) != 0 {
		return nil
	}
	p := &plan{id: planIDOf(encoded), encoded: encoded, sentTo: map[member.ID]bool{}}
	for raw := range slices.Chunk(pb.Members, len(self)) {
		if last := len(p.members) - 1; last >= 0 && p.members[last].Compare(member.ID(raw)) >= 0 {
			return nil
		}
		p.members = append(p.members, member.ID(raw))
	}
	next, ok := splitRoutes(pb.Next, len(p.members))
	start, hasSource := p.index(source)
	if !ok || !hasSource {
		return nil
	}
	me, included := p.index(self)
	if !included {
		return p
	}
	for _, j := range next[me] {
		p.next = append(p.next, p.members[j])
	}
	reached := make([]bool, len(next))
	reached[start] = true
	for queue := []int{start}; len(queue) > 0; queue = queue[1:] {
		for _, j := range next[queue[0]] {
			if int(j) == me {
				p.upstream = append(p.upstream, p.members[queue[0]])
			}
			if !reached[j] {
				reached[j], queue = true, append(queue, int(j))
			}
		}
	}
	return p
}

// splitRoutes cuts the flat list into each member's rising list of next hops.
func splitRoutes(flat []uint32, members int) ([][]uint32, bool) {
	next := make([][]uint32, members)
	for i := range next {
		if len(flat) == 0 || uint64(flat[0]) >= uint64(len(flat)) {
			return nil, false
		}
		next[i], flat = flat[1:1+flat[0]], flat[1+flat[0]:]
		for k, j := range next[i] {
			if uint64(j) >= uint64(members) || k > 0 && j <= next[i][k-1] {
				return nil, false
			}
		}
	}
	return next, len(flat) == 0
}

func (p *plan) index(id member.ID) (int, bool) {
	return slices.BinarySearchFunc(p.members, id, member.ID.Compare)
}
