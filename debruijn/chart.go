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

// Chart is the whole overlay as it follows from one View, with the next step of every
// member. It never changes.
//
// Its groups are always a complete prefix code, whatever the members claim. So the paper's
// two faults need no cure of their own. Keys that nobody claims, as after the loss of a
// whole group, make a group without members, which borrows or merges like any that is too
// small. Claims that overlap, as when a partition heals, are settled by the majority.
type Chart struct {
	view   *step.View
	config Config
	faults int
	// present and live count the members, with or without a place.
	present, live int
	hasLegacy     bool
	groups        []*Group
	homes         map[member.ID]*Group
	// staleAt is when the same view would give another chart.
	staleAt time.Duration
}

// Surveyor draws a member's charts. From one to the next it remembers who is restless.
type Surveyor struct {
	config   Config
	faults   int
	restless restless
	last     *Chart
}

// NewSurveyor returns the surveyor for a cluster that tolerates so many liars.
func NewSurveyor(config Config, faults int) *Surveyor {
	return &Surveyor{config: tolerating(config, faults), faults: faults, restless: restless{}}
}

// Draw charts the live members that claim a place.
func (s *Surveyor) Draw(now time.Duration, view *step.View) *Chart {
	c := &Chart{view: view, config: s.config, faults: s.faults, present: view.Size()}
	var seats []seat
	for i := range view.Members {
		m := &view.Members[i]
		c.hasLegacy = c.hasLegacy || m.Legacy && m.Present()
		if !m.Live || !m.Present() {
			continue
		}
		c.live++
		if place, ok := parsePrefix(m.Group); ok && m.InGroup && !m.Tenuous {
			seats = append(seats, seat{Member: m, place: place})
		}
	}
	c.staleAt = s.restless.mark(now, seats, s.faults, s.last)
	c.homes = make(map[member.ID]*Group, len(seats))
	c.draw(Prefix{}, seats)
	c.link()
	c.planSplits()
	c.planMoves(c.spares)
	c.planMerges()
	c.planMoves(c.mustSpare)
	s.last = c
	return c
}

// shared returns the chart for a member that has not drawn it, and so does not renew it.
func (c *Chart) shared() *Chart {
	shared := *c
	shared.staleAt = step.Never
	return &shared
}

// Groups lists the groups in the order of their ids. One may have no members.
func (c *Chart) Groups() []*Group { return slices.Clone(c.groups) }

// draw adds the groups whose ids begin with p.
//
// p has split if more members claim a part of it than claim p itself, and more than may
// lie. Say that nine members of 01 split. While at most four claim 010 or 011, the chart
// has one group 01 of nine, which is to split. From the fifth on it has 010 and 011, and
// those who still claim 01 are in the half that they are about to claim. A merge runs the
// same way back, and one member that claims 01, or 0110101, changes nothing.
func (c *Chart) draw(p Prefix, seats []seat) {
	whole, part := 0, 0
	for _, s := range seats {
		if s.place == p {
			whole++
		} else if s.place.level > p.level {
			part++
		}
	}
	if part > max(whole, c.faults) {
		lower, upper := halve(p, seats)
		c.draw(p.child(0), lower)
		c.draw(p.child(1), upper)
		return
	}
	g := newGroup(p, seats)
	c.groups = append(c.groups, g)
	for _, s := range seats {
		c.homes[s.ID] = g
	}
}

// halve shares the members of p between its halves. Those that claim a part of one stay
// there, and those that claim more than p go by a bit of their key. Those that claim p
// even the halves out in the order of their keys, which gives each the same half however
// many of the others have moved already.
func halve(p Prefix, seats []seat) (lower, upper []seat) {
	isLower := func(s seat) bool {
		if s.place.level > p.level {
			return p.child(0).Contains(s.place)
		}
		return binary.BigEndian.Uint64(s.ID[8:])>>p.level&1 == 0
	}
	room := len(seats) / 2
	for _, s := range seats {
		if s.place != p && isLower(s) {
			room--
		}
	}
	for _, s := range seats {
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

// link is the paper's second layer: which groups each group has to do with.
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

// irregular returns the shallower groups that g linked to before its last split. It has
// only half as many links to their level, so it keeps these for the first hop of a lookup.
func (c *Chart) irregular(g *Group) []*Group {
	before := slices.Clone(c.overlapping(g.Prefix.parent().drop(c.config.Shift())))
	return slices.DeleteFunc(before, func(to *Group) bool { return to.level() >= g.level() })
}

// others sorts groups, and leaves out g and all repeats.
func others(g *Group, groups []*Group) []*Group {
	slices.SortFunc(groups, func(a, b *Group) int { return a.Prefix.compare(b.Prefix) })
	return slices.DeleteFunc(slices.Compact(groups), func(other *Group) bool { return other == g })
}

// next returns the group that a charted member should claim. See Group.taker for overdue.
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
