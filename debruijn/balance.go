package debruijn

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
)

// spares reports whether donor would be no lighter than taker after giving it a
// member. Each such move lowers the sum of size times weight over all groups,
// and leaves no group too small, so the moves come to an end.
func (c *Chart) spares(donor, taker *Group) bool {
	return donor.planned > c.config.MinMembers && donor.weight(-1) >= taker.weight(1)
}

// mustSpare reports whether donor has to give a member even if it is then too small: it
// is deeper, and so keeps taker from merging, or is two levels deeper.
func (c *Chart) mustSpare(donor, taker *Group) bool {
	deeper := donor.level() - taker.level()
	return donor.planned >= c.config.MinMembers && (deeper > 0 && taker.planned < c.config.MinMembers ||
		deeper > 1 && taker.planned <= c.config.MaxMembers)
}

// planMoves has each group borrow from the heaviest related one that the rule allows, a
// member at a time, until none can. A group that gives takes nothing, and the reverse,
// so none is too small on the way.
func (c *Chart) planMoves(rule func(donor, taker *Group) bool) {
	for moved := true; moved; {
		moved = false
		for _, taker := range c.groups {
			if !taker.keepsItsID() || len(taker.takers) > 0 {
				continue
			}
			var donor *Group
			for _, g := range taker.related {
				if g.keepsItsID() && !g.takes && rule(g, taker) && (donor == nil || g.weight(0) > donor.weight(0)) {
					donor = g
				}
			}
			if donor != nil {
				donor.planned, donor.takers = donor.planned-1, append(donor.takers, taker)
				taker.planned, taker.takes, moved = taker.planned+1, true, true
			}
		}
	}
}

func (g *Group) keepsItsID() bool { return g.halves == nil && g.whole == nil }

// movers lists the members in the order in which they leave. It differs from group to
// group, so that it is not always the same members that move.
func (g *Group) movers() (ids []member.ID) {
	for _, s := range g.seats {
		if !s.restless {
			ids = append(ids, s.ID)
		}
	}
	turn := func(id member.ID) uint64 {
		return rand.NewPCG(binary.BigEndian.Uint64(id[:]), g.Prefix.Wire()).Uint64()
	}
	slices.SortFunc(ids, func(a, b member.ID) int { return cmp.Compare(turn(a), turn(b)) })
	return ids
}

// taker returns the group that a member is to move to, or nil. A liar may stay when it is
// its turn, so for each wait that is overdue the next in line goes too.
func (g *Group) taker(id member.ID, overdue int) *Group {
	if len(g.takers) == 0 {
		return nil
	}
	if turn := slices.Index(g.movers(), id); turn >= 0 && turn < len(g.takers)+overdue {
		return g.takers[turn%len(g.takers)]
	}
	return nil
}
