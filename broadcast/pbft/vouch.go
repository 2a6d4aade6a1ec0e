package pbft

import (
	"crypto/sha256"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// A certificate shows that a block was committed. It does not show that the blocks
// before it are gone, nor, in an epoch whose replicas were few, that it is of the one
// true history. For those the member needs its neighbors' word.

// agreed reports whether enough neighbors say a thing for one of them to be honest.
func (m *Machine) agreed(says func(*neighbor) bool) bool {
	return len(m.saying(says)) >= m.witnesses()
}

// unopposed is the weaker test for when too few members are able to speak, as when
// several join at once: everybody is live, and each neighbor that could has said it.
func (m *Machine) unopposed(says, could func(*neighbor) bool) bool {
	neighbors := m.catchUp.neighbors
	return m.directory.AllLive() && !m.directory.Partial && len(neighbors) >= m.witnesses() && slices.ContainsFunc(neighbors, says) &&
		!slices.ContainsFunc(neighbors, func(n *neighbor) bool { return !says(n) && (!n.known || could(n)) })
}

func (m *Machine) witnesses() int {
	return m.directory.WeakQuorum(m.env.Cluster.Faults, m.catchUp.overlay)
}

// saying lists the neighbors that say a thing.
func (m *Machine) saying(says func(*neighbor) bool) (ids []member.ID) {
	for _, n := range m.catchUp.neighbors {
		if says(n) {
			ids = append(ids, n.id)
		}
	}
	return ids
}

// gapAgreed reports whether enough members say that the next block is past retention.
func (m *Machine) gapAgreed() bool {
	offers := func(n *neighbor) bool { return n.offer != nil }
	ahead := func(n *neighbor) bool { return n.at.height > m.head.seq }
	return m.agreed(offers) || m.replicaSets().Vouch(m.saying(offers)) ||
		m.now-m.catchUp.stuckAt >= jumpPatience && m.unopposed(offers, ahead)
}

// pastAnchor reports whether n claims to have reached the latest epoch known here.
func (m *Machine) pastAnchor(n *neighbor) bool { return n.at.epoch >= m.recovery.anchor.Epoch }

// noteHistory records which blocks n has just sent, while the log is behind its anchor.
func (m *Machine) noteHistory(n *neighbor, blocks []*pbftpb.Block) {
	if n.sent = nil; !m.behindAnchor() {
		return
	}
	n.sent = map[digest]bool{}
	for _, pb := range blocks {
		n.sent[sha256.Sum256(pb.GetHeader())] = true
	}
}

// vouched reports whether a committed block is of the anchor's history. The founder
// alone was a quorum once, so its key can still sign a second beginning.
func (m *Machine) vouched(b *block) bool {
	if !m.behindAnchor() {
		return true
	}
	tolerant := member.Tolerated(len(m.replicas())) >= max(m.env.Cluster.Faults, 1)
	sent := func(n *neighbor) bool { return n.sent[b.digest] && m.pastAnchor(n) }
	return m.fitsAnchor(b) && (tolerant || m.agreed(sent) || m.leadsToAnchor(b))
}

// fitsAnchor reports whether b could be the anchor's block, or come before it.
func (m *Machine) fitsAnchor(b *block) bool {
	anchor := m.recovery.anchor
	return !m.behindAnchor() || b.digest == anchor.Digest || b.seq < anchor.Height && b.nextEpoch() < anchor.Epoch
}
