package votes

import (
	"log/slog"
	"time"
)

const (
	// plainFor is how long a link that brought bad data carries only plain votes.
	plainFor = 30 * time.Second
	// maxStrikes is how many generations in a row may get stuck on unsolved packets.
	maxStrikes = 3
)

// polluted gives up coding for a generation with a bad packet in it.
func (m *Machine) polluted(g *generation) {
	m.out.Count(CountPolluted, 1)
	m.out.Log(slog.LevelDebug, "coded votes were polluted; forwarding plain ones", "seq", g.Seq, "view", g.View)
	m.stopCoding(g)
	m.refusePackets(g)
	if g.confirmed() {
		for _, l := range m.links {
			m.demand(g, l)
		}
	}
}

func (m *Machine) stopCoding(g *generation) {
	g.plain = true
	m.dropDecoder(g)
}

// refusePackets has the links that fed a generation's decoder carry plain votes
// for a while. There is no telling which packet was bad, or whether its sender
// was a victim too, so nobody is blamed.
func (m *Machine) refusePackets(g *generation) {
	for _, l := range m.links {
		if g.peer(l).mixedIn {
			l.plainUntil = m.now + plainFor
		}
	}
}

// reviewCoding is called when a generation gets its quorum, and turns to plain votes if coding
// keeps getting stuck. There are two causes. Bad packets that involve a silent replica's column are
// never solved, so they never fail a signature check. And a bottleneck in the graph may carry too
// few packets under its quota. Generations that overlap in time count as one strike, since a single
// pause stalls them all.
func (m *Machine) reviewCoding(g *generation) {
	if !g.stuck {
		m.strikes = 0
		return
	}
	if g.createdAt >= m.struckAt {
		m.strikes, m.struckAt = m.strikes+1, m.now
	}
	if m.strikes >= maxStrikes {
		m.refusePackets(g)
	}
}
