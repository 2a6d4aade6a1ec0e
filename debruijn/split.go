package debruijn

import "slices"

// planSplits halves the groups that are too large. A group waits while a linked group is shallower,
// so that the levels of linked groups stay within one of each other.
//
// Take the default settings (3 to 8 members, degree 4) and f = 1. Groups 00, 10 and 11 have eight
// members each, and a ninth joins 01:
//  1. Every member's chart plans the halves 010, with the four lowest keys, and 011, with the
//     other five. Each of the nine declares its half in its own record, in its own time.
//  2. While at most four have done so, the chart still has one group 01 that is to split.
//  3. From the fifth on it has 010 and 011. Those that still declare 01 are counted in the half
//     that they are about to declare, so the halves have four and five members throughout.
//
// Now say that the groups are 0 and 11 with eight members each, and 10 with nine. Group 10 must
// wait, because it is linked to the shallower 0. That one is much lighter, so it borrows four
// members from the other two (balance.go). It then has twelve, and is the one that splits.
func (c *Chart) planSplits() {
	for _, g := range c.groups {
		shallower := func(other *Group) bool { return other.level() < g.level() }
		if g.planned > c.config.MaxMembers && g.level() < maxLevel && !slices.ContainsFunc(g.linked, shallower) {
			lower, upper := halve(g.Prefix, g.declared)
			g.halves = []*Group{newGroup(g.Prefix.child(0), lower), newGroup(g.Prefix.child(1), upper)}
		}
	}
}
