package debruijn

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
)

// spares reports whether donor should give taker a member: it has more than the minimum, and would
// be no lighter than taker afterwards. Each such move lowers the sum of size times weight over all
// groups, so the moves come to an end.
func (c *Chart) spares(donor, taker *Group) bool {
	return donor.planned > c.config.MinMembers && donor.weight(-1) >= taker.weight(1)
}

// mustSpare reports whether donor has to give taker a member even if that leaves it too small. That
// is so if taker is too small and cannot merge because donor is deeper, or if donor is two or more
// levels deeper and taker is not large enough to split.
func (c *Chart) mustSpare(donor, taker *Group) bool {
	deeper := donor.level() - taker.level()
	return donor.planned >= c.config.MinMembers && (deeper > 0 && taker.planned < c.config.MinMembers ||
		deeper > 1 && taker.planned <= c.config.MaxMembers)
}

// planMoves has each group borrow from the heaviest related group that the rule allows, a member at
// a time, until none can. Within one chart a group either gives or takes, never both, so it does
// not become too small if the moves happen in an unlucky order.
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
	for _, s := range g.declared {
		if !s.damped {
			ids = append(ids, s.ID)
		}
	}
	turn := func(id member.ID) uint64 {
		return rand.NewPCG(binary.BigEndian.Uint64(id[:]), g.Prefix.Wire()).Uint64()
	}
	slices.SortFunc(ids, func(a, b member.ID) int { return cmp.Compare(turn(a), turn(b)) })
	return ids
}

// taker returns the group that a member is to move to, or nil. A liar may stay although it is its
// turn to move. overdue counts the timeouts for which the first in line has stayed, and for each of
// them one more member moves.
func (g *Group) taker(id member.ID, overdue int) *Group {
	if len(g.takers) == 0 {
		return nil
	}
	if turn := slices.Index(g.movers(), id); turn >= 0 && turn < len(g.takers)+overdue {
		return g.takers[turn%len(g.takers)]
	}
	return nil
}
