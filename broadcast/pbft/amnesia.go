package pbft

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// After a start, a neighbor gets reportPatience to say its height, and one that
// claims to be ahead gets claimPatience to prove it, which covers a jump.
const (
	reportPatience = 2 * time.Second
	claimPatience  = jumpPatience + 10*time.Second
)

// doubt is a replica's wait, once after each start, to learn whether its disk has
// lost part of the log.
//
// A set that tolerates no liar is forked by one replica that has forgotten. That
// concerns large clusters too: a wiped founder takes itself for the sole replica
// of the first epoch.
type doubt struct {
	waiting, over bool
	// since is when the wait began, or the head last moved, to height.
	since  time.Duration
	height uint64
}

// mayHaveForgotten reports whether the replica must hold back a proposal or a
// prepare that is ready to go.
func (m *Machine) mayHaveForgotten() bool {
	d := &m.doubt
	if d.over {
		return false
	}
	if !d.waiting || d.height != m.head.seq {
		d.since, d.height = m.now, m.head.seq
	}
	d.waiting = member.Tolerated(len(m.replicas())) == 0 && m.awaitsNeighbors(d.since)
	d.over = !d.waiting
	return d.waiting
}

func (m *Machine) awaitsNeighbors(since time.Duration) bool {
	neighbors := m.catchUp.neighbors
	ahead := slices.ContainsFunc(neighbors, func(n *neighbor) bool { return n.at.height > m.head.seq })
	unheard := slices.ContainsFunc(neighbors, func(n *neighbor) bool { return !n.known && !n.down }) ||
		len(neighbors) == 0 && m.directory != nil && len(m.directory.Members) > 1
	return m.awaitsParcel() || ahead && !m.reached(since+claimPatience) || unheard && !m.reached(since+reportPatience)
}

// reviewDoubt casts the prepares that were held back, if their time has come.
func (m *Machine) reviewDoubt() {
	if m.doubt.waiting && m.active() && m.isReplica() && !m.silent() {
		m.prepare()
	}
}
