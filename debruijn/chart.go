package debruijn

import (
	"encoding/binary"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Chart is the whole overlay as it follows from one View: all groups, their links, and the next
// step of every member. It never changes.
//
// Its groups are always a complete prefix code, whatever places the members declare. So the paper's
// two faults need no repair protocol of their own:
//   - A hole, as after the loss of a whole group, is a group without members. It borrows members or
//     merges, like any group that is too small.
//   - An overlap, as when a partition heals, is settled by the majority (see draw).
type Chart struct {
	view   *step.View
	config Config
	faults int
	// present and live count the members, with or without a place.
	present, live int
	hasLegacy     bool
	groups        []*Group
	// homes holds the group of each member that is in the chart.
	homes map[member.ID]*Group
	// staleAt is when the same view would give another chart, because a member's damping ends.
	staleAt time.Duration
}

// ChartBuilder draws a member's charts. From one to the next it remembers which members flap.
type ChartBuilder struct {
	config  Config
	faults  int
	damping damping
	last    *Chart
}

// NewChartBuilder returns the builder for a cluster that tolerates the given number of liars.
func NewChartBuilder(config Config, faults int) *ChartBuilder {
	return &ChartBuilder{config: tolerating(config, faults), faults: faults, damping: damping{}}
}

// Draw charts the live members that declare a place.
func (b *ChartBuilder) Draw(now time.Duration, view *step.View) *Chart {
	c := &Chart{view: view, config: b.config, faults: b.faults, present: view.Size()}
	var declared []declaration
	for i := range view.Members {
		m := &view.Members[i]
		c.hasLegacy = c.hasLegacy || m.Legacy && m.Present()
		if !m.Live || !m.Present() {
			continue
		}
		c.live++
		if place, ok := parsePrefix(m.Group); ok && m.InGroup && !m.Tenuous {
			declared = append(declared, declaration{Member: m, place: place})
		}
	}
	c.staleAt = b.damping.mark(now, declared, b.faults, b.last)
	c.homes = make(map[member.ID]*Group, len(declared))
	c.draw(Prefix{}, declared)
	c.link()
	c.planSplits()
	c.planMoves(c.spares)
	c.planMerges()
	c.planMoves(c.mustSpare)
	b.last = c
	return c
}

// shared returns a copy that never goes stale, for a simulated member that was handed the chart and
// has no history from which to draw it again.
func (c *Chart) shared() *Chart {
	shared := *c
	shared.staleAt = step.Never
	return &shared
}

// Groups lists the groups in the order of their ids. One may have no members.
func (c *Chart) Groups() []*Group { return slices.Clone(c.groups) }

// draw adds the groups whose ids begin with p.
//
// p counts as split if more members declare a longer prefix than declare p itself, and more than
// may lie. So a group's id follows the majority of its members, and f liars cannot change it.
// split.go and merge.go each follow an example through.
func (c *Chart) draw(p Prefix, declared []declaration) {
	whole, part := 0, 0
	for _, s := range declared {
		if s.place == p {
			whole++
		} else if s.place.level > p.level {
			part++
		}
	}
	if part > max(whole, c.faults) {
		lower, upper := halve(p, declared)
		c.draw(p.child(0), lower)
		c.draw(p.child(1), upper)
		return
	}
	g := newGroup(p, declared)
	c.groups = append(c.groups, g)
	for _, s := range declared {
		c.homes[s.ID] = g
	}
}

// halve shares the members of p between its two halves:
//   - one that has declared a longer prefix goes to the half that contains it;
//   - one that has declared a shorter prefix than p goes by a bit of its key;
//   - those that declare p itself fill the lower half up to half of all, in the order of their
//     keys, and the rest go to the upper.
//
// So during a split each member is given the same half, however many others have moved already.
func halve(p Prefix, declared []declaration) (lower, upper []declaration) {
	isLower := func(s declaration) bool {
		if s.place.level > p.level {
			return p.child(0).Contains(s.place)
		}
		return binary.BigEndian.Uint64(s.ID[8:])>>p.level&1 == 0
	}
	room := len(declared) / 2
	for _, s := range declared {
		if s.place != p && isLower(s) {
			room--
		}
	}
	for _, s := range declared {
		switch {
		case s.place == p && room > 0:
			lower, room = append(lower, s), room-1
		case s.place != p && isLower(s):
			lower = append(lower, s)
		default:
			upper = append(upper, s)
		}
	}
	return lower, upper
}

// overlapping returns the groups that cover a part of region.
func (c *Chart) overlapping(region Prefix) []*Group {
	from := sort.Search(len(c.groups), func(i int) bool { return c.groups[i].Prefix.last() >= region.first })
	to := sort.Search(len(c.groups), func(i int) bool { return c.groups[i].Prefix.first > region.last() })
	return c.groups[from:to]
}

func (c *Chart) covering(point Point) *Group { return c.overlapping(point.Prefix(64))[0] }

// link is the paper's second layer. It finds each group's linked and related groups.
func (c *Chart) link() {
	shift := c.config.Shift()
	for _, g := range c.groups {
		for _, to := range c.overlapping(g.Prefix.drop(shift)) {
			g.linked, to.linked = append(g.linked, to), append(to.linked, g)
		}
	}
	for _, g := range c.groups {
		g.linked = others(g, g.linked)
		related := slices.Clone(g.linked)
		if first := g.Prefix.first; first != 0 {
			related = append(related, c.covering(first-1))
		}
		if last := g.Prefix.last(); last != math.MaxUint64 {
			related = append(related, c.covering(last+1))
		}
		g.related = others(g, append(related, c.irregular(g)...))
	}
}

// irregular returns the paper's irregular links: the shallower groups that g's parent would link
// to. A group that has split links to only half as many groups of their level, so it uses these too
// for the first hop of a lookup.
func (c *Chart) irregular(g *Group) []*Group {
	before := slices.Clone(c.overlapping(g.Prefix.parent().drop(c.config.Shift())))
	return slices.DeleteFunc(before, func(to *Group) bool { return to.level() >= g.level() })
}

// others sorts groups, and leaves out g and all repeats.
func others(g *Group, groups []*Group) []*Group {
	slices.SortFunc(groups, func(a, b *Group) int { return a.Prefix.compare(b.Prefix) })
	return slices.DeleteFunc(slices.Compact(groups), func(other *Group) bool { return other == g })
}

// next returns the group that a member of the chart should declare next, which is its own if it
// should stay. See Group.taker for overdue.
func (c *Chart) next(id member.ID, overdue int) *Group {
	g := c.homes[id]
	switch taker := g.taker(id, overdue); {
	case g.halves != nil && g.halves[0].Has(id):
		return g.halves[0]
	case g.halves != nil:
		return g.halves[1]
	case g.whole != nil:
		return g.whole
	case taker != nil:
		return taker
	}
	return g
}
