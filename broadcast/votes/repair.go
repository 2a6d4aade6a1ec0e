package votes

import (
	"time"

	"github.com/peerd/peerd/internal/step"
)

const (
	// patience is how long a generation may go without progress before the
	// neighbors are polled. It doubles with each poll, up to maxPatience.
	patience    = 100 * time.Millisecond
	maxPatience = 1600 * time.Millisecond
	// maxRetries bounds the polls for a generation that pBFT does not wait for.
	maxRetries = 5
	// lifetime is how long such a generation is kept short of a quorum. It is
	// well past the last poll, or members would remind each other of it for ever.
	lifetime = 8 * time.Second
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
	if g.retries == 0 && m.now < g.progressAt+2*patience {
		m.arm(g)
	}
}

func (m *Machine) arm(g *generation) {
	doublings := min(g.retries, maxRetries)
	if g.decided() {
		doublings += 2 // a neighbor that knows of the generation polls sooner
	}
	g.retryAt = (m.now + min(patience<<doublings, maxPatience) + timerGrain - 1).Truncate(timerGrain)
	m.timerAt = min(m.timerAt, g.retryAt)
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
	m.timerAt = step.Never
	for _, g := range m.generations {
		if g.retryAt <= m.now {
			m.retry(g)
		}
		m.timerAt = min(m.timerAt, g.retryAt, m.expiry(g))
	}
}

// retry polls the neighbors: all of them if the generation lacks a quorum, else
// those that have not said that they have one. The first poll costs a few bytes,
// since the network may only be slow. The second asks everyone for everything.
func (m *Machine) retry(g *generation) {
	g.retryAt = step.Never
	if g.retries >= maxRetries && !m.wanted(g) {
		return
	}
	g.retries++
	if !g.decided() {
		m.out.Count(CountStalls, 1)
		g.stalled, g.asked = true, set{}
		if g.retries > 1 {
			m.stopCoding(g)
		}
	}
	for _, l := range m.links {
		p := g.peer(l)
		if g.decided() && g.stopped(p) {
			continue
		}
		if !g.decided() && !p.asked.minus(g.holds).empty() {
			l.shunnedUntil = m.now + wariness
		}
		p.asked = set{}
		p.poll, p.describe = true, g.retries > 1 || !p.heard
		m.schedule(l, g, 0)
		m.arm(g)
	}
	if !g.decided() {
		m.arm(g)
	}
}

// receiveRequests notes what a neighbor asks for, and what it could be asked for.
func (m *Machine) receiveRequests(g *generation, l *link, r report) {
	p := g.peer(l)
	if r.Poll {
		p.answer, p.describe = true, p.describe || r.Proposal != nil
		g.stalled = g.stalled || !g.stopped(p)
	}
	if p.wants = p.wants.union(r.want); r.Poll || !r.want.empty() {
		m.schedule(l, g, 0)
	}
	if g.decided() {
		if p.told < g.epoch.quorum {
			m.schedule(l, g, linger)
		}
		return
	}
	if !p.asked.empty() && p.asked.minus(g.holds).empty() {
		p.asked, g.pulled = set{}, true
	}
	switch {
	case g.stalled, g.stopped(p) && !m.direct:
		m.schedule(l, g, 0)
	case g.stopped(p):
		m.schedule(l, g, linger) // the voters' own frames should be on their way
	}
}

// serve returns the votes that the neighbor has asked for. Asking again at once
// gets it nothing, so a small frame cannot draw large ones without end.
func (m *Machine) serve(g *generation, p *peer) set {
	if m.now >= p.servedAt+patience/2 {
		p.served, p.servedAt = set{}, m.now
	}
	votes := p.wants.within(g.holds).minus(p.served).minus(p.holds).first(g.epoch.quorum - p.holds.size())
	p.served, p.wants = p.served.union(votes), set{}
	return votes
}

// demand asks a neighbor, once, for every plain vote that this member lacks.
func (m *Machine) demand(g *generation, l *link) {
	if p := g.peer(l); !p.demanded {
		p.demanded, p.demand = true, true
		m.schedule(l, g, 0)
	}
}

// request returns the votes to ask a neighbor for. Each is asked of only one
// neighbor at a time: one that has a quorum, or after a stall any that has it.
// A neighbor that has let this member down is asked too, but not waited for.
func (m *Machine) request(g *generation, l *link, poll bool) set {
	p := g.peer(l)
	demand := p.demand || poll && g.plain
	p.demand = false
	switch {
	case g.decided():
		return set{}
	case demand:
		return g.epoch.all.minus(g.holds)
	case !g.stalled && !g.stopped(p), !p.asked.empty():
		return set{}
	}
	need := g.epoch.quorum - len(g.votes)
	if !g.pulled && !g.stalled {
		// Once the rank reaches the number of columns, all of them are solved.
		need = min(need, max(g.holds.union(g.mixed).size(), g.epoch.quorum)-g.rank())
	}
	need -= g.asked.minus(g.holds).size()
	offered := p.holds.minus(g.holds).minus(g.asked)
	want := offered.within(g.mixed).first(need)
	want = want.union(offered.minus(want).first(need - want.size()))
	if p.asked = want; m.now >= l.shunnedUntil {
		g.asked = g.asked.union(want)
	}
	return want
}
