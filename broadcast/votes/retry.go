package votes

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	// A generation that makes no progress for a timeout polls the neighbors. The timeout is
	// timeoutRoundTrips times their median round trip, and doubles with each poll, within these
	// bounds.
	minTimeout        = 100 * time.Millisecond
	maxTimeout        = 1600 * time.Millisecond
	timeoutRoundTrips = 3
	// pollFor is how long after its last progress a generation that pBFT does
	// not wait for is still polled.
	pollFor = 4 * time.Second
	// lifetime is how long after its last progress such a generation is kept without a quorum.
	lifetime = 8 * time.Second
	// maxHops is how far from a waiting member polls are passed on. Without it, members would keep
	// a generation alive for ever, each polling another that had just forgotten it.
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
	if g.retries == 0 && m.now < g.progressAt+2*m.timeout {
		m.arm(g)
	}
}

func (m *Machine) arm(g *generation) {
	doublings := g.retries
	// Wait four times as long if there is no vote yet, since voting may not have begun, or if there
	// is a quorum, since then it is for the neighbors to ask. So the first to poll is a member that
	// has some of the votes but not enough.
	if len(g.votes) == 0 || g.decided() {
		doublings += 2
	}
	wait := timer.Backoff{First: m.timeout, Max: maxTimeout}.Wait(doublings)
	g.retryAt = (m.now + wait + timerGrain - 1).Truncate(timerGrain)
	m.timeouts.Set(g.retryAt)
}

// timeRoundTrip adapts the timeout to the time that a neighbor took to answer a poll, since
// needless polls would add to the load of a slow or busy network. It uses the median over all
// neighbors, so that a few slow ones cannot make the timeout long.
func (m *Machine) timeRoundTrip(l *link, sample time.Duration) {
	l.roundTrip = sample
	var samples []time.Duration
	for _, l := range m.links {
		if l.roundTrip > 0 {
			samples = append(samples, l.roundTrip)
		}
	}
	if slices.Sort(samples); len(samples) > 0 {
		m.timeout = min(max(timeoutRoundTrips*samples[(len(samples)-1)/2], minTimeout), maxTimeout)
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

// worthPolling reports whether anyone may still be waiting for the generation. Lacking a quorum is
// not reason enough, since the log can move past a generation that never gets one.
func (m *Machine) worthPolling(g *generation) bool {
	return m.wanted(g) || m.now <= g.progressAt+pollFor && (g.decided() || g.needed || g.opened && m.ahead(g))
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
	if g.needed = true; g.retryAt == step.Never && g.confirmed() && !g.decided() {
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

// stall is called when a timeout passes without a quorum. It gives up on the requests under way,
// and marks the neighbors that left them unanswered. From the second timeout on it also gives up on
// packets that are not solved, and turns to plain votes.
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
			l.unreliableUntil = m.now + unreliableFor
		}
		p.asked = set{}
	}
}
