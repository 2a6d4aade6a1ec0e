package pbft

import (
	"crypto/sha256"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// lineage proves that old blocks lead to the anchor, when too few neighbors retain them
// to vouch for them. Each header names its parent by hash, so the headers are fetched
// backward from the anchor, and whoever sends one need not be trusted.
type lineage struct {
	of member.Anchor
	// digests[i] is that of the block i places before the anchor's.
	digests []digest
	// wanted is the number of the block that waits for its proof.
	wanted uint64
}

// lowest is the number of the earliest block whose digest is known.
func (l *lineage) lowest() uint64 { return l.of.Height + 1 - uint64(len(l.digests)) }

// leadsToAnchor reports whether b is proved to be the anchor's block or an ancestor of
// it. If that is not known yet, the search begins.
func (m *Machine) leadsToAnchor(b *block) bool {
	l, anchor := &m.catchUp.lineage, m.recovery.anchor
	if l.of != anchor {
		*l = lineage{of: anchor, digests: []digest{anchor.Digest}}
	}
	if b.seq < l.lowest() {
		l.wanted = b.seq
		return false
	}
	return b.seq <= anchor.Height && l.digests[anchor.Height-b.seq] == b.digest
}

// tracing reports whether a block waits for more headers. No member retains more than
// Config.History blocks.
func (m *Machine) tracing() bool {
	l := &m.catchUp.lineage
	return m.head.seq < l.wanted && l.wanted < l.lowest() && uint64(len(l.digests)) <= m.config.History
}

// traceLineage asks every neighbor that may have the next headers, so that the quickest
// sets the pace.
func (m *Machine) traceLineage() {
	if !m.behindAnchor() {
		m.catchUp.lineage = lineage{}
	}
	for _, n := range m.catchUp.neighbors {
		if m.tracing() && m.pastAnchor(n) && m.reached(n.traceAt) {
			n.traceAt = m.now + fetchTimeout
			m.wake(n.traceAt)
			m.out.Early.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Trace{Trace: m.catchUp.lineage.lowest()}}))
		}
	}
}

func (m *Machine) onAncestry(n *neighbor, headers [][]byte) {
	c := &m.catchUp
	l := &c.lineage
	if !m.tracing() {
		return
	}
	for _, header := range headers[:min(len(headers), maxHistoryBlocks)] {
		if sha256.Sum256(header) != l.digests[len(l.digests)-1] || l.lowest() == 1 {
			continue // another neighbor was quicker with this one
		}
		if b, _ := parseHeader(header); b != nil {
			// While the proof grows, the blocks are not lost, so a jump must wait.
			l.digests, n.traceAt, c.stuckAt = append(l.digests, b.parent), 0, m.now
		}
	}
}

// serveAncestry answers n's trace, as far as the blocks are retained.
func (m *Machine) serveAncestry(n *neighbor) {
	ancestry, size := &pbftpb.Ancestry{}, 0
	for seq := n.traces; seq > 0 && seq <= m.head.seq && len(ancestry.Headers) < maxHistoryBlocks; seq-- {
		b, _ := m.stored(seq)
		if size += len(b.GetHeader()); b == nil || size > maxHistoryBytes {
			break
		}
		ancestry.Headers = append(ancestry.Headers, b.Header)
	}
	m.out.Early.Send(n.id, wire.Encode(&pbftpb.Frame{Kind: &pbftpb.Frame_Ancestry{Ancestry: ancestry}}))
	n.traces = 0
	n.freeAt += time.Duration(size)*time.Second/serveBytesPerSecond + time.Duration(len(ancestry.Headers))*serveBlockCost
}
