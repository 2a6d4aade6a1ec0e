package debruijn

import "slices"

// planSplits halves the groups that are too large. One waits while a linked group is
// shallower, which keeps their levels within one: that group borrows the surplus until
// it splits itself.
func (c *Chart) planSplits() {
	for _, g := range c.groups {
		shallower := func(other *Group) bool { return other.level() < g.level() }
		if g.planned > c.config.MaxMembers && g.level() < maxLevel && !slices.ContainsFunc(g.linked, shallower) {
			lower, upper := halve(g.Prefix, g.seats)
			g.halves = []*Group{newGroup(g.Prefix.child(0), lower), newGroup(g.Prefix.child(1), upper)}
		}
	}
}
