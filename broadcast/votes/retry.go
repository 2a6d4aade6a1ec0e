package votes

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	// Patience is how long a generation may go without progress before the
	// neighbors are polled. It follows the time that they take to answer, and
	// doubles with each poll, within these bounds.
	minPatience = 100 * time.Millisecond
	maxPatience = 1600 * time.Millisecond
	// patientRoundTrips is the patience in round trips.
	patientRoundTrips = 3
	// persistence is how long after its last progress a generation that pBFT does
	// not wait for is still polled.
	persistence = 4 * time.Second
	// lifetime is how long such a generation is kept short of a quorum.
	lifetime = 8 * time.Second
	// maxHops is how far polls are passed on. Without it, members would remind each other
	// for ever of a generation that nobody waits for, each when another has forgotten it.
	maxHops = 8
	// timerGrain lets the timers of a pipeline run out together, in one frame.
	timerGrain = 10 * time.Millisecond
)

// progress restarts the generation's timer.
func (m *Machine) progress(g *generation) {
	g.progressAt, g.retries = m.now, 0
	m.arm(g)
}

// postpone restarts the timer for a packet that cannot be verified yet. A liar
// can make up any number of those, so they hold off the first poll only briefly.
func (m *Machine) postpone(g *generation) {
	if g.retries == 0 && m.now < g.progressAt+2*m.patience {
		m.arm(g)
	}
}

func (m *Machine) arm(g *generation) {
	doublings := g.retries
	// With no vote yet, voting may not have begun. With a quorum, it is for the
	// neighbors to hurry. Either way one that has some of the votes polls sooner.
	if len(g.votes) == 0 || g.decided() {
		doublings += 2
	}
	wait := timer.Backoff{First: m.patience, Max: maxPatience}.Wait(doublings)
	g.retryAt = (m.now + wait + timerGrain - 1).Truncate(timerGrain)
	m.timeouts.Set(g.retryAt)
}

// timeRoundTrip takes the time that a neighbor took to answer a poll. On a slow
// or busy network needless polls would add to the load. The median keeps a few
// slow neighbors from making this member too patient.
func (m *Machine) timeRoundTrip(l *link, sample time.Duration) {
	l.roundTrip = sample
	var samples []time.Duration
	for _, l := range m.links {
		if l.roundTrip > 0 {
			samples = append(samples, l.roundTrip)
		}
	}
	if slices.Sort(samples); len(samples) > 0 {
		m.patience = min(max(patientRoundTrips*samples[(len(samples)-1)/2], minPatience), maxPatience)
	}
}

// expiry is when the generation is forgotten even though it is in the window. A
// decided one stays, so that its quorum is told only once.
func (m *Machine) expiry(g *generation) time.Duration {
	if m.wanted(g) || g.decided() && g.epoch == m.current {
		return step.Never
	}
	return g.progressAt + lifetime
}

func (m *Machine) runTimers() {
	m.sweep()
	for _, g := range m.generations {
		if g.retryAt <= m.now {
			m.retry(g)
		}
		m.timeouts.Set(min(g.retryAt, m.expiry(g)))
	}
}

// worthPolling reports whether anyone may still be waiting for the generation.
// A log can pass one that never gets its quorum, so that is no reason to poll.
func (m *Machine) worthPolling(g *generation) bool {
	return m.wanted(g) || m.now <= g.progressAt+persistence && (g.decided() || g.needed || g.opened && m.ahead(g))
}

// need notes that somebody, so many hops away, waits for the generation, even if the
// log here has passed it.
func (m *Machine) need(g *generation, hops uint32) {
	if hops > maxHops {
		return
	}
	if !g.needed || hops < g.hops {
		g.hops = hops
	}
	if g.needed = true; g.retryAt == step.Never && g.credible() && !g.decided() {
		m.arm(g)
	}
}

// retry polls the neighbors: all of them if the generation lacks a quorum, else
// those that have not said that they have one. The first poll costs a few bytes,
// since the network may only be slow. Later ones ask everyone for everything.
func (m *Machine) retry(g *generation) {
	if g.retryAt = step.Never; !m.worthPolling(g) {
		return
	}
	g.retries++
	again := !g.decided()
	if again {
		m.stall(g)
	}
	for _, l := range m.links {
		if p := g.peer(l); !g.decided() || !g.stopped(p) {
			p.poll, p.describe, p.demand = true, g.retries > 1 || !p.heard, g.retries > 1
			m.schedule(l, g, 0)
			again = true
		}
	}
	if again {
		m.arm(g)
	}
}

// stall gives up on the requests under way, and the second time on the packets
// that are not solved.
func (m *Machine) stall(g *generation) {
	m.out.Count(CountStalls, 1)
	g.stalled, g.asked = g.stalled || len(g.votes) > 0, set{}
	if g.rank() > len(g.votes) {
		if g.stuck = true; g.retries > 1 {
			m.stopCoding(g)
		}
	}
	for _, l := range m.links {
		p := g.peer(l)
		if !p.asked.minus(g.holds).empty() {
			l.shunnedUntil = m.now + shunning
		}
		p.asked = set{}
	}
}
