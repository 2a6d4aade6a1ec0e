package debruijn

import "slices"

// planMerges joins two siblings that have too few members for two groups, if nobody can
// spare them one. They wait while a linked group is deeper, or is about to be: they borrow
// from that one (mustSpare) until it merges itself.
func (c *Chart) planMerges() {
	for i := 1; i < len(c.groups); i++ {
		lower, upper := c.groups[i-1], c.groups[i]
		if lower.Prefix == upper.Prefix.sibling() && lower.planned+upper.planned < 2*c.config.MinMembers && lower.mayMerge() && upper.mayMerge() {
			whole := newGroup(lower.Prefix.parent(), slices.Concat(lower.seats, upper.seats))
			lower.whole, upper.whole = whole, whole
		}
	}
}

func (g *Group) mayMerge() bool {
	deeper := func(other *Group) bool {
		return other.level() > g.level() || other.level() == g.level() && other.halves != nil
	}
	return len(g.takers) == 0 && !g.takes && !slices.ContainsFunc(g.linked, deeper)
}
