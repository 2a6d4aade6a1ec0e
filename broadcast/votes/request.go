package votes

import "time"

// unreliableFor is how long a neighbor that left a request unanswered is not relied on: what it is
// asked for, another is asked for too. It can be long, since all that it costs if the neighbor was
// honest is that a few votes arrive twice.
const unreliableFor = 5 * time.Minute

// receiveRequests notes what a neighbor asks for, and what it could be asked for.
func (m *Machine) receiveRequests(g *generation, l *link, r report) {
	p := g.peer(l)
	if r.Answer && p.polledAt > 0 {
		m.timeRoundTrip(l, m.now-p.polledAt)
		p.polledAt = 0
	}
	if r.Poll {
		p.answer, p.describe = true, p.describe || r.Proposal != nil
		if !g.stopped(p) {
			g.stalled = g.stalled || r.holds != g.holds
			m.need(g, min(r.Hops, maxHops)+1)
		}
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

// serve returns the votes that the neighbor has asked for. It serves each at most once in half
// of minTimeout, so that a stream of small requests cannot cause a stream of large answers.
func (m *Machine) serve(g *generation, p *peer) set {
	if m.now >= p.servedAt+minTimeout/2 {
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
func (m *Machine) request(g *generation, l *link) set {
	p := g.peer(l)
	demand := p.demand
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
	if p.asked = want; m.now >= l.unreliableUntil {
		g.asked = g.asked.union(want)
	}
	return want
}
