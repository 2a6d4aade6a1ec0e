package debruijn

import "slices"

// planMerges joins two siblings that have too few members for two groups, unless either is about to
// give or take a member. They wait while a linked group is deeper, or is about to split, so that
// the levels of linked groups stay within one of each other.
//
// Take the default settings (3 to 8 members, degree 4) and f = 1. Group 1 has six members, 00 has
// three, and 01 is down to two:
//  1. Nobody can spare 01 a member. 00 is at the minimum, and 1 would be lighter than 01
//     afterwards: a weight is size·2^level, so 5·2¹ against 3·2².
//     (With seven members, 1 would give one, and that would be all.)
//  2. The siblings have five members, fewer than 2·3, so each of the five is to declare 0.
//  3. While at most two have done so, the chart still has 00 and 01. From the third on it has one
//     group 0 of five.
//
// Now say that 00, 010, 011 and 10 have three members each, and 11 has two. Groups 10 and 11 must
// wait, because they are linked to the deeper 010 and 011. One of those gives 11 a member although
// it is then too small itself (mustSpare), and so it is they that merge, into 01.
func (c *Chart) planMerges() {
	for i := 1; i < len(c.groups); i++ {
		lower, upper := c.groups[i-1], c.groups[i]
		if lower.Prefix == upper.Prefix.sibling() && lower.planned+upper.planned < 2*c.config.MinMembers && lower.mayMerge() && upper.mayMerge() {
			whole := newGroup(lower.Prefix.parent(), slices.Concat(lower.declared, upper.declared))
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
