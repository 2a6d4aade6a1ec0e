package pbft

import (
	"crypto/sha256"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// A commit certificate is not proof enough in an epoch that had too few replicas to tolerate a
// liar. The founder was once a quorum by itself, so its key can sign a second beginning at any
// time. A member therefore holds an anchor from its token or its mark: the hash of the block that
// began a later epoch. Until its log is there, it takes such a block only if a weak quorum of
// neighbors sends it, or if the block's hashes lead to the anchor.

// vouched reports whether a committed block is of the anchor's history.
func (t *stateTransfer) vouched(b *chain.Block) bool {
	if !t.BehindAnchor() {
		return true
	}
	tolerant := t.Faults() >= max(t.Env.Cluster.Faults, 1)
	sent := func(n *neighbor) bool { return n.sent[b.Digest] && t.pastAnchor(n) }
	return t.fitsAnchor(b) && (tolerant || t.neighbors.agreed(sent) || t.leadsToAnchor(b))
}

// fitsAnchor reports whether b could be the anchor's block, or come before it.
func (t *stateTransfer) fitsAnchor(b *chain.Block) bool {
	anchor := t.Anchor
	return !t.BehindAnchor() || b.Digest == anchor.Digest || b.Seq < anchor.Height && b.NextEpoch() < anchor.Epoch
}

// pastAnchor reports whether n says that it has reached the latest epoch known here.
func (t *stateTransfer) pastAnchor(n *neighbor) bool { return n.at.epoch >= t.Anchor.Epoch }

// noteHistory records which blocks n has just sent, while the log is behind its anchor.
func (t *stateTransfer) noteHistory(n *neighbor, blocks []*pbftpb.Block) {
	if n.sent = nil; !t.BehindAnchor() {
		return
	}
	n.sent = map[chain.Digest]bool{}
	for _, pb := range blocks {
		n.sent[sha256.Sum256(pb.GetHeader())] = true
	}
}

// lineage proves that old blocks lead to the anchor, when too few neighbors retain them
// to vouch for them. Each header names its parent by hash, so the headers are fetched
// backward from the anchor, and whoever sends one need not be trusted.
type lineage struct {
	of member.Anchor
	// digests[i] is that of the block i places before the anchor's.
	digests []chain.Digest
	// wanted is the number of the block that waits for its proof.
	wanted uint64
}

// lowest is the number of the earliest block whose digest is known.
func (l *lineage) lowest() uint64 { return l.of.Height + 1 - uint64(len(l.digests)) }

// leadsToAnchor reports whether b is proved to be the anchor's block or an ancestor of
// it. If that is not known yet, the search begins.
func (t *stateTransfer) leadsToAnchor(b *chain.Block) bool {
	l, anchor := &t.lineage, t.Anchor
	if l.of != anchor {
		*l = lineage{of: anchor, digests: []chain.Digest{anchor.Digest}}
	}
	if b.Seq < l.lowest() {
		l.wanted = b.Seq
		return false
	}
	return b.Seq <= anchor.Height && l.digests[anchor.Height-b.Seq] == b.Digest
}

// tracing reports whether a block waits for more headers. No member retains more than
// Config.History blocks.
func (t *stateTransfer) tracing() bool {
	l := &t.lineage
	return t.Head.Seq < l.wanted && l.wanted < l.lowest() && uint64(len(l.digests)) <= t.history
}

// traceLineage asks every neighbor that may have the next headers, so that the quickest
// sets the pace.
func (t *stateTransfer) traceLineage() {
	if !t.BehindAnchor() {
		t.lineage = lineage{}
	}
	for _, n := range t.neighbors.list {
		if t.tracing() && t.pastAnchor(n) && t.Reached(n.traceAt) {
			n.traceAt = t.Now + fetchTimeout
			t.Alarm.Set(n.traceAt)
			t.SendFrame(n.id, &pbftpb.Frame{Kind: &pbftpb.Frame_Trace{Trace: t.lineage.lowest()}})
		}
	}
}

func (t *stateTransfer) onAncestry(n *neighbor, headers [][]byte) {
	l := &t.lineage
	if !t.tracing() {
		return
	}
	for _, header := range headers[:min(len(headers), maxHistoryBlocks)] {
		if sha256.Sum256(header) != l.digests[len(l.digests)-1] || l.lowest() == 1 {
			continue // another neighbor was quicker with this one
		}
		if b, _ := chain.ParseHeader(header); b != nil {
			// While the proof grows, the blocks are not lost, so a snapshot must wait.
			l.digests, n.traceAt, t.stuckAt = append(l.digests, b.Parent), 0, t.Now
		}
	}
}
