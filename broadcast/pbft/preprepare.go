package pbft

import (
	"log/slog"
	"slices"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// window is how far past its last executed block a replica votes. So no run
	// of committed blocks is longer than this without a certificate of its own.
	window = 8
	// lookahead is how far ahead a member keeps pre-prepares and certificates.
	lookahead = 2 * window
	// The primary keeps up to eagerDepth blocks in flight however small they are,
	// and up to fullDepth if they are at least half full.
	eagerDepth = 2
	fullDepth  = 4
)

// propose lets the primary order what waits in the pool.
func (m *Machine) propose() {
	for m.leading() && !m.silent() && m.tip.nextEpoch() == m.epoch() && m.tip.seq >= m.base.rank().seq {
		depth := m.tip.seq - m.head.seq
		if depth >= fullDepth || len(m.pool.queues) == 0 && m.pool.change == nil {
			return
		}
		draft := m.tip.after.draft()
		requests, size := m.pool.pick(draft)
		if m.pool.change == nil && (len(requests) == 0 || depth >= eagerDepth && size < maxBlockBytes/2) {
			return
		}
		if m.mayHaveForgotten() {
			return
		}
		b := m.hold(newBlock(m.epoch(), m.tip, draft, requests, m.pool.change))
		if depth == 0 {
			m.restart(&m.proposeAgain)
		}
		m.prePrepare(b)
		m.note(b)
		if m.advance(); m.tip != b {
			return
		}
	}
}

func (m *Machine) prePrepare(b *block) {
	pb := &pbftpb.PrePrepare{View: m.view, Block: b.encode()}
	announce(m.speak(b.seq), &pbftpb.Routed{Kind: &pbftpb.Routed_PrePrepare{PrePrepare: pb}})
}

// repropose repeats the primary's pre-prepares while they do not commit.
func (m *Machine) repropose() {
	if !m.leading() || m.silent() || m.tip.seq == m.head.seq || !m.due(&m.proposeAgain) {
		return
	}
	for seq := m.head.seq + 1; seq <= m.tip.seq; seq++ {
		m.prePrepare(m.proposals[seq])
	}
}

func (m *Machine) onPrePrepare(from member.ID, pb *pbftpb.PrePrepare) {
	if !m.active() || pb.GetView() != m.view || from != m.primary() {
		return
	}
	b := parseBlock(pb.GetBlock())
	if b == nil || b.epoch != m.epoch() || !m.within(b.seq, lookahead) || m.proposals[b.seq] != nil {
		return
	}
	m.note(m.hold(b))
	m.advance()
}

// note records b as the view's one proposal for its number.
func (m *Machine) note(b *block) {
	m.proposals[b.seq], b.proposed = b, m.now
	if b.seq >= m.base.rank().seq {
		m.out.Early.Tell(step.Votes, votes.Open{Generation: m.generation(b, votes.Prepare)})
		m.out.Early.Tell(step.Votes, votes.Open{Generation: m.generation(b, votes.Commit)})
	}
}

// accept extends the view's chain by the proposals that continue it.
func (m *Machine) accept() {
	for !m.refused {
		b := m.proposals[m.tip.seq+1]
		if b == nil {
			return
		}
		if m.refused = !m.acceptable(b); m.refused {
			// A later view may have overtaken an honest primary's chain.
			if m.headProof == nil || m.headProof.Epoch < m.epoch() || m.headProof.View <= m.view {
				m.out.Log(slog.LevelWarn, "the primary proposed an invalid block", "primary", m.primary(), "seq", b.seq)
			}
			return
		}
		m.tip = b
	}
}

func (m *Machine) acceptable(b *block) bool {
	if !b.follows(m.tip) || m.base != nil && b.seq == m.base.Seq && b.digest != m.base.Digest {
		return false
	}
	if !m.isReplica() {
		return true // a follower relies on the commit certificate
	}
	return (b.change == nil || m.checkChange(b.change) == nil) &&
		!slices.ContainsFunc(b.requests, func(r *request) bool { return !m.orderable(r) })
}
