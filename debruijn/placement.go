package debruijn

import (
	"log/slog"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// keyPlace holds the member's place in bits, so that it restarts where its entries are.
const keyPlace = "place"

// placement is the place that this member declares, and the one that it is about to declare.
type placement struct {
	place  Prefix
	placed bool
	// goal is where the chart has been sending the member since goalSince.
	goal      Prefix
	goalSince time.Duration
	// steadyUntil is the earliest time for the next change.
	steadyUntil time.Duration
	// mover has been first in line to leave this member's group since moverSince.
	mover      member.ID
	moverSince time.Duration
}

// resume declares the place that the member had before its restart. It then makes no move for half
// of Suspect, which gives the others time to start too.
func (m *Machine) resume() {
	stored, found := m.env.Store.Get([]byte(keyPlace))
	if place, ok := parsePrefix(string(stored)); found && ok {
		m.place, m.placed, m.goal, m.steadyUntil = place, true, place, m.now+m.config.Suspect/2
	}
	m.relink()
}

// followChart takes the step that the chart gives this member, once that has held for a
// moment. A member with too few neighbors takes none: they may all be liars.
func (m *Machine) followChart() {
	switch {
	case m.chart == nil || m.drawn != nil:
		return
	case !m.placed && (m.chart.live > 1 || m.env.Self == m.env.Cluster.Founder):
		m.declare(m.sample().Prefix)
		return
	case m.group == nil || len(m.told.IDs) < m.ring.Needed || m.view.Lookup(m.env.Self).Group != m.place.String():
		return
	}
	if goal := m.chart.next(m.env.Self, m.overdue()).Prefix; goal != m.goal {
		m.goal, m.goalSince = goal, m.now
	}
	if m.goal == m.place || !m.alarm.Reached(m.now, max(m.goalSince+m.pace/8, m.steadyUntil)) {
		return
	}
	switch {
	case m.place.Contains(m.goal):
		m.out.Count("debruijn_splits", 1)
	case m.goal.Contains(m.place):
		m.out.Count("debruijn_merges", 1)
	default:
		m.out.Count("debruijn_moves", 1)
	}
	m.declare(m.goal)
}

// overdue counts the periods of Suspect for which the member that is first in line to leave the
// group has stayed.
func (m *Machine) overdue() int {
	if len(m.group.takers) == 0 {
		m.mover = member.ID{}
		return 0
	}
	if mover := m.group.movers()[0]; mover != m.mover {
		m.mover, m.moverSince = mover, m.now
	}
	waits := (m.now - m.moverSince) / m.config.Suspect
	m.alarm.Set(m.moverSince + (waits+1)*m.config.Suspect)
	return int(waits)
}

// sample is the paper's boot protocol: a joiner takes the lightest of the groups that
// cover some random points.
func (m *Machine) sample() (lightest *Group) {
	if g := m.legacyHost(); g != nil {
		return g
	}
	for range m.config.Samples {
		if g := m.chart.covering(Point(m.env.Rand.Uint64())); lightest == nil || g.weight(0) < lightest.weight(0) {
			lightest = g
		}
	}
	return lightest
}

func (m *Machine) declare(place Prefix) {
	m.placement = placement{place: place, placed: true, goal: place, steadyUntil: m.now + m.pace/2}
	m.out.Put([]byte(keyPlace), []byte(place.String()))
	m.out.Log(slog.LevelDebug, "in a new group", "group", place.String())
	m.relink()
}
