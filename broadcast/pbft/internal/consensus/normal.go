package consensus

import (
	"log/slog"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// Lookahead is how far past the head a member keeps pre-prepares and certificates.
	Lookahead = 2 * chain.Window
	// The primary keeps up to eagerDepth blocks in flight however small they are,
	// and up to fullDepth if they are at least half full.
	eagerDepth = 2
	fullDepth  = 4
)

// Propose has the primary order what waits, in new blocks after the Tip.
func (a *Agreement) Propose() {
	for a.Leading() && !a.Silent() && a.Tip.NextEpoch() == a.Epoch() && a.Tip.Seq >= a.base.Rank().Seq {
		depth := a.Tip.Seq - a.Head.Seq
		if depth >= fullDepth {
			return
		}
		draft, requests, change := a.host.Pick(a.Tip.After, depth >= eagerDepth)
		if draft == nil || a.host.MustWait() {
			return
		}
		b := a.hold(chain.NewBlock(a.Epoch(), a.Tip, draft, requests, change))
		if depth == 0 {
			a.Restart(&a.proposeAgain)
		}
		a.prePrepare(b)
		a.record(b)
		if a.Advance(); a.Tip != b {
			return
		}
	}
}

func (a *Agreement) prePrepare(b *chain.Block) {
	pb := &pbftpb.PrePrepare{View: a.View, Block: a.host.Encode(b)}
	chain.Announce(a.speak(b.Seq), &pbftpb.Routed{Kind: &pbftpb.Routed_PrePrepare{PrePrepare: pb}})
}

// Repropose repeats the primary's pre-prepares while they do not commit.
func (a *Agreement) Repropose() {
	if !a.Leading() || a.Silent() || a.Tip.Seq == a.Head.Seq || !a.Due(&a.proposeAgain) {
		return
	}
	for seq := a.Head.Seq + 1; seq <= a.Tip.Seq; seq++ {
		a.prePrepare(a.proposals[seq])
	}
}

// Expects reports whether a pre-prepare from a member, in a view, would be the first for b's number.
func (a *Agreement) Expects(from member.ID, view uint64, b *chain.Block) bool {
	return a.Active() && view == a.View && from == a.Primary() &&
		b != nil && b.Epoch == a.Epoch() && a.Within(b.Seq, Lookahead) && a.proposals[b.Seq] == nil
}

// OnPrePrepare takes a pre-prepare that has all its bodies.
func (a *Agreement) OnPrePrepare(from member.ID, pb *pbftpb.PrePrepare) {
	b := chain.ParseBlock(pb.GetBlock())
	if !a.Expects(from, pb.GetView(), b) {
		return
	}
	a.record(a.hold(b))
	a.Advance()
}

// record makes b the view's one proposal for its number.
func (a *Agreement) record(b *chain.Block) {
	a.proposals[b.Seq], b.Proposed = b, a.Now
	if b.Seq >= a.base.Rank().Seq {
		a.Out.Early.Tell(step.Votes, votes.Open{Generation: a.generation(b, votes.Prepare)})
		a.Out.Early.Tell(step.Votes, votes.Open{Generation: a.generation(b, votes.Commit)})
	}
}

// accept moves the Tip along the proposals that continue it. It stops for the rest of the view
// at an invalid one, so the replica prepares one chain only.
func (a *Agreement) accept() {
	for !a.refused {
		b := a.proposals[a.Tip.Seq+1]
		if b == nil {
			return
		}
		if a.refused = !a.acceptable(b); a.refused {
			// A later view may have overtaken an honest primary's chain.
			if a.HeadProof == nil || a.HeadProof.Epoch < a.Epoch() || a.HeadProof.View <= a.View {
				a.Out.Log(slog.LevelWarn, "the primary proposed an invalid block", "primary", a.Primary(), "seq", b.Seq)
			}
			return
		}
		a.Tip = b
	}
}

// acceptable reports whether b continues the Tip, by way of the view's base. A member that is
// no replica leaves the requests unchecked, since it executes only on a commit certificate.
func (a *Agreement) acceptable(b *chain.Block) bool {
	if !b.Follows(a.Tip) || a.base != nil && b.Seq == a.base.Seq && b.Digest != a.base.Digest {
		return false
	}
	return !a.IsReplica() || a.host.Valid(b)
}

// Prepare votes for the accepted blocks. Those below the view's base get no vote. Say the base
// is (0, 10), and view 1 prepared block 9. The lock (1, 9) would outrank the base, so view 2
// could start from block 9 and drop block 10, which may have committed.
func (a *Agreement) Prepare() {
	if a.Silent() {
		if a.Tip.Seq > a.Head.Seq {
			a.Wake() // to ask for a view in which it can vote
		}
		return
	}
	first := max(a.voted+1, a.Head.Seq+1, a.base.Rank().Seq)
	for seq := first; seq <= min(a.Tip.Seq, a.Head.Seq+chain.Window) && !a.host.MustWait(); seq++ {
		a.voted = seq
		a.cast(a.speak(seq), a.generation(a.proposals[seq], votes.Prepare))
	}
}

// commit votes for the prepared blocks, once they and the lock are on disk. The
// blocks go there too, so that a later primary can get whatever a lock names.
func (a *Agreement) commit() {
	for seq := a.Head.Seq + 1; seq <= a.Head.Seq+chain.Window; seq++ {
		c := a.prepared[seq]
		run := a.chainTo(c)
		if run == nil || c.View != a.View {
			continue
		}
		delete(a.prepared, seq)
		if c.Rank().Above(a.Lock.Rank()) {
			a.Lock = c
			a.logLock(run)
		}
		a.cast(&a.Out.Effects, a.generation(run[len(run)-1], votes.Commit))
	}
}

func (a *Agreement) generation(b *chain.Block, phase votes.Phase) votes.Generation {
	return votes.Generation{Epoch: a.Epoch(), View: a.View, Seq: b.Seq, Phase: phase, Digest: b.Digest}
}

func (a *Agreement) cast(effects *step.Effects, g votes.Generation) {
	signature := [member.SignatureSize]byte(a.Env.Sign(votes.SignatureKind, g.Statement()))
	effects.Tell(step.Votes, votes.Cast{Generation: g, Vote: votes.Vote{Replica: a.Self, Signature: signature}})
}

// OnQuorum takes a prepare or commit certificate from the Votes machine, which has verified it.
func (a *Agreement) OnQuorum(q votes.Quorum) {
	g := q.Generation
	held := a.decided
	if g.Phase == votes.Prepare {
		held = a.prepared
	}
	if g.Epoch != a.Epoch() || a.BehindAnchor() || !a.Within(g.Seq, Lookahead) || held[g.Seq].Rank().View > g.View {
		return
	}
	signatures := make(map[int][]byte, len(q.Votes))
	for i := range q.Votes {
		signatures[q.Votes[i].Replica] = q.Votes[i].Signature[:]
	}
	held[g.Seq] = &chain.Certificate{Generation: g, Signatures: chain.Gather(signatures)}
	a.Advance()
}

// TellWindow tells the Votes machine which votes matter now.
func (a *Agreement) TellWindow() {
	a.Out.Early.Tell(step.Votes, votes.Window{
		Epoch: a.Epoch(), Replicas: a.Replicas(), Quorum: a.Quorum(), View: a.View, Settled: a.Head.Seq,
	})
}

// OnDecided takes a commit certificate that came by itself, if its blocks are here.
func (a *Agreement) OnDecided(c *chain.Certificate) {
	if !a.BehindAnchor() && a.chainTo(c) != nil && a.Commits(c, a.block(c.Digest)) {
		a.decided[c.Seq] = c
		a.Advance()
	}
}

// Replay takes blocks that state transfer has fetched, and the commit certificate of the last,
// which the caller has checked.
func (a *Agreement) Replay(run []*chain.Block, proof *chain.Certificate) {
	for _, b := range run {
		a.hold(b)
	}
	a.decided[proof.Seq] = proof
	a.Advance()
}

// execute hands over the committed blocks that are next in order. A certificate also commits
// its block's ancestors, and they go along with it, so the head always has one of its own.
func (a *Agreement) execute() {
	for {
		run, proof := a.nextRun()
		if run == nil || !a.host.Execute(run, proof) {
			return
		}
	}
}

// nextRun returns the shortest run of committed blocks after the head, or nil.
func (a *Agreement) nextRun() ([]*chain.Block, *chain.Certificate) {
	for seq := a.Head.Seq + 1; seq <= a.Head.Seq+chain.Window; seq++ {
		if run := a.chainTo(a.decided[seq]); run != nil {
			return run, a.decided[seq]
		}
	}
	return nil, nil
}
