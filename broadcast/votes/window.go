package votes

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// keptSeqs is how far behind the log a generation is still served and
	// relayed. It covers what a new primary proposes again.
	keptSeqs = 160
	// maxPerLink bounds the generations that one neighbor has named, and that are
	// neither opened nor backed by a verified vote.
	maxPerLink = 64
	// maxPerVoter bounds the unopened generations whose first verified vote is one replica's. They
	// are charged to the voter and not to the link, so a replica that votes in made-up generations
	// cannot use up the allowance of the honest neighbors that relay them.
	maxPerVoter = 4 * keptSeqs
)

// epoch is one replica set.
type epoch struct {
	number   uint64
	replicas []member.ID
	all      set
	quorum   int
	// decided is the highest sequence number with a quorum here. It moves the
	// window along at a member whose own log lags.
	decided uint64
	// charged counts, for each replica, against maxPerVoter.
	charged []int
}

func (m *Machine) setWindow(w Window) {
	if m.current == nil || m.current.number != w.Epoch {
		m.previous, m.spare = m.current, nil
		m.current = &epoch{
			number: w.Epoch, replicas: w.Replicas, all: firstReplicas(len(w.Replicas)),
			quorum: w.Quorum, charged: make([]int, len(w.Replicas)),
		}
		m.checkDirect()
	}
	if w.View != m.window.View {
		m.current.decided = 0 // a new view may number its proposals lower
	}
	m.window = w
	m.sweep()
}

// epochOf returns the replica set that votes in a generation, or nil if the generation is outside
// the window. Votes of a later epoch cannot be checked yet, and are dropped: the neighbor will send
// them again.
func (m *Machine) epochOf(key Generation, opened bool) *epoch {
	switch {
	case m.previous != nil && key.Epoch == m.previous.number:
		if farBehind(key.Seq, m.previous.decided) {
			return nil
		}
		return m.previous
	case m.current == nil || key.Epoch != m.current.number:
		return nil
	// The last view is still relayed: this member may be alone in having left it.
	case m.window.View > 0 && key.View < m.window.View-1:
		return nil
	case farBehind(key.Seq, m.window.Settled), !opened && farBehind(key.Seq, m.current.decided):
		return nil
	}
	return m.current
}

func farBehind(seq, front uint64) bool { return front >= keptSeqs && seq <= front-keptSeqs }

// ahead reports whether this member's log has yet to pass the generation.
func (m *Machine) ahead(g *generation) bool {
	return g.epoch == m.current && g.View >= m.window.View && g.Seq > m.window.Settled
}

// wanted reports whether pBFT waits for the generation's quorum.
func (m *Machine) wanted(g *generation) bool { return g.opened && !g.decided() && m.ahead(g) }

// sweep forgets the generations that have left the window or expired.
func (m *Machine) sweep() {
	m.generations = slices.DeleteFunc(m.generations, func(g *generation) bool {
		if m.epochOf(g.Generation, g.opened) == g.epoch && m.now < m.expiry(g) {
			return false
		}
		delete(m.byKey, g.Generation)
		g.charge(nil)
		m.dropDecoder(g)
		g.forgotten = true
		return true
	})
}

func (m *Machine) open(key Generation) *generation {
	e := m.epochOf(key, true)
	if e == nil || key.Phase != Prepare && key.Phase != Commit {
		return nil
	}
	g := m.byKey[key]
	if g == nil {
		g = m.create(key, e)
	}
	if !g.opened {
		g.opened = true
		g.charge(nil)
		m.progress(g)
	}
	return g
}

func (m *Machine) cast(c Cast) {
	g := m.open(c.Generation)
	if g == nil || c.Vote.Replica < 0 || c.Vote.Replica >= len(g.epoch.replicas) {
		return
	}
	if !g.own.empty() {
		if !m.ahead(g) && !g.decided() && g.retryAt == step.Never {
			g.needed, g.hops = true, 0 // pBFT still waits, though its log has passed the generation
			m.progress(g)
		}
		return
	}
	g.own.add(c.Vote.Replica)
	if !g.holds.has(c.Vote.Replica) {
		m.accept(g, c.Vote)
		m.absorb(g, c.Vote)
	}
	for _, l := range m.links {
		if !g.stopped(g.peer(l)) {
			m.schedule(l, g, 0)
		}
	}
}
