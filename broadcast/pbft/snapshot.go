package pbft

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// A neighbor that no longer retains the next block answers a fetch with a checkpoint. To install
// that as a snapshot skips the messages before it for good. Its certificate shows that it was
// committed, but not that those messages are gone everywhere. So the member waits for two things.
//
// Say it has block 10, the cluster's f is 1, and neighbor A offers a checkpoint at block 500.
//
//  1. A may be lying, so a weak quorum must offer one (gapAgreed). B then offers block 300.
//     More replicas than may lie will do too, or an offer that nobody opposes for snapshotTimeout.
//  2. C reports a height of 600, and may still have block 11. It gets snapshotTimeout to send
//     it (waitedEnough).
//
// The member then installs the nearest offer, block 300, and fetches the rest from B.

const (
	// A neighbor that is down or not ahead gets snapshotDelay to turn up with the next block.
	// One that is ahead, or has said nothing, gets snapshotTimeout. If the block is here and
	// its large payload is not, it gets chunkTimeout for each chunk.
	snapshotDelay   = 2 * time.Second
	snapshotTimeout = 20 * time.Second
	chunkTimeout    = time.Minute
)

// snapshotOffer is a neighbor's part in the decision to install a snapshot.
type snapshotOffer struct {
	// offer is the checkpoint that it sent in place of the next block.
	offer      *chain.Block
	offerProof *chain.Certificate
	// waitedOut says that it stayed silent before the last snapshot, and no block has come
	// since. It is not waited for again: retention moves on meanwhile, and could outrun this member.
	waitedOut bool
	// followed says that the last snapshot was its offer, and no block has come since. It is then
	// passed over if a weak quorum offers without it, or a liar could lead this member through
	// the gap one block at a time.
	followed bool
}

func (t *stateTransfer) onCheckpoint(n *neighbor, pb *pbftpb.Checkpoint) {
	if !t.line.Asked(n) {
		return
	}
	n.owes = false
	t.missed(n)
	b, proof := chain.ParseCheckpoint(pb)
	if b == nil || b.Seq <= t.Head.Seq || t.Halted || !t.Commits(proof, b) || !t.fitsAnchor(b) {
		return
	}
	if b.After.Position < t.Head.After.Position {
		t.forks.keepConflict(t.forks.headBlock(), b, proof)
		return
	}
	if t.shareDecision(proof); t.Head.Seq >= b.Seq {
		return
	}
	n.offer, n.offerProof = b, proof
	if !t.stuck {
		// What the neighbors said before may be stale, so they are asked again.
		for _, other := range t.neighbors.list {
			other.known, other.report = false, timer.Retry{}
		}
	}
	if t.payloads.growing() || !t.stuck {
		t.stuck, t.stuckAt = true, t.Now
	}
	if t.gapAgreed() && t.waitedEnough() {
		nearest := t.nearestOffer()
		nearest.followed = nearest.offer.Change == nil
		t.installSnapshot(nearest.offer, nearest.offerProof)
	}
}

// gapAgreed reports whether enough members say that the next block is past retention.
func (t *stateTransfer) gapAgreed() bool {
	offers := func(n *neighbor) bool { return n.offer != nil }
	ahead := func(n *neighbor) bool { return n.at.height > t.Head.Seq }
	return t.neighbors.agreed(offers) || t.ReplicaSets().Vouch(t.neighbors.saying(offers)) ||
		t.Now-t.stuckAt >= snapshotTimeout && t.neighbors.unopposed(offers, ahead)
}

// waitedEnough reports whether every neighbor that might still supply the next block has had
// its time to do so.
func (t *stateTransfer) waitedEnough() bool {
	waited, timeout := t.Now-t.stuckAt, snapshotTimeout
	if t.payloads.awaited() {
		timeout = chunkTimeout
	}
	return waited >= timeout || !slices.ContainsFunc(t.neighbors.list, func(n *neighbor) bool {
		unheard := !n.known && !n.down && !t.SeemsDown(n.id)
		mayHelp := unheard || n.known && n.at.height > t.Head.Seq || waited < snapshotDelay
		return n.offer == nil && !n.waitedOut && mayHelp
	})
}

// nearestOffer returns the neighbor whose checkpoint skips the fewest blocks, leaving out those
// that were followed in vain. It never picks one beyond the last weak quorum of offers, so it goes
// no further than an honest neighbor has offered.
func (t *stateTransfer) nearestOffer() *neighbor {
	offering := slices.DeleteFunc(slices.Clone(t.neighbors.list), func(n *neighbor) bool { return n.offer == nil })
	slices.SortStableFunc(offering, func(a, b *neighbor) int { return cmp.Compare(a.offer.Seq, b.offer.Seq) })
	vouched := max(len(offering)-t.neighbors.weakQuorum(), 0)
	if i := slices.IndexFunc(offering[:vouched], func(n *neighbor) bool { return !n.followed }); i >= 0 {
		return offering[i]
	}
	return offering[vouched]
}

// shareDecision shows the replicas a commit certificate that came without its blocks. A liar that
// kept its own commit vote back may be the only one with a quorum. It could then pass off as lost
// a block that the others still hold, and are waiting to commit.
func (t *stateTransfer) shareDecision(proof *chain.Certificate) {
	if t.Within(proof.Seq, chain.Window) {
		t.SendTo(&t.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Decided{Decided: proof.Encode()}}, t.Replicas()...)
		t.consensus.OnDecided(proof)
	}
}
