package pbft

import (
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/broadcast/pbft/internal/consensus"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// After a start, a neighbor gets reportTimeout to say its height. One that says that it is
// ahead gets proofTimeout to prove it, which leaves time to install a snapshot.
const (
	reportTimeout = 2 * time.Second
	proofTimeout  = snapshotTimeout + 10*time.Second
)

// ErrNothingLost is the answer to a Resume that is not needed.
var ErrNothingLost = errors.New("this member is not waiting for a lost part of the ordered log")

// Resume is the operator's word that no other member holds what this one has lost of
// the log. The reply is the Status that follows. If that is untrue, the log forks.
type Resume struct{}

// recovery is how a replica keeps its promises when it loses its data.
//
// Its mark, which lies outside the data, repeats its view, its lock and its height.
// With those it is as after any restart, only further behind. Say a sole replica had
// locked block 90. After a wipe its log is empty, but its lock still names block 90,
// and no view can begin below a lock. So it orders nothing until it has fetched 90
// blocks from the others. If it had added replicas since, its mark names a later
// epoch, and in the earlier ones it only follows.
type recovery struct {
	*chain.Context
	consensus *consensus.Agreement
	neighbors *neighbors
	payloads  *payloads

	// promised is the mark that this run started with.
	promised *pbftpb.Mark
	wait     recoveryWait
	// told is the last note.
	told step.Recovering
}

// recoveryWait is a replica's wait, once after each start, to learn whether it has lost part of
// the log together with its mark, as when its whole home is restored from a backup.
//
// Such a replica counts as a liar, so it would fork a set of fewer than four. Large clusters are
// not exempt: a founder that has lost everything takes itself for the sole replica of epoch 0.
type recoveryWait struct {
	waiting, over bool
	// since is when the wait began, or the head last moved, to height.
	since  time.Duration
	height uint64
}

// LatestAnchor returns the latest epoch that a member knows, from its token or its mark.
func LatestAnchor(self *member.Identity, mark []byte) member.Anchor {
	r := recovery{Context: &chain.Context{Env: step.Env{Identity: self, Mark: mark}}}
	r.loadMark()
	return r.Anchor
}

func (r *recovery) loadMark() {
	r.promised, r.MarkStale = &pbftpb.Mark{}, true
	chain.MustBeIntact([]byte("mark"), wire.Decode(r.Env.Mark, r.promised))
	r.LearnAnchor(r.Env.Anchor)
	r.LearnAnchor(member.AnchorFrom(r.promised.Anchor))
}

// promises returns what the mark said of the current epoch when this run started, or nil.
func (r *recovery) promises() *pbftpb.Mark {
	if r.promised.GetAnchor().GetEpoch() != r.Epoch() {
		return nil
	}
	return r.promised
}

// storeMark ends each step. A mark of a later epoch stands until the log is there.
func (r *recovery) storeMark() {
	if !r.MarkStale || r.BehindAnchor() {
		return
	}
	mark := &pbftpb.Mark{Anchor: r.Anchor.Wire()}
	if r.IsReplica() {
		mark.ViewState, mark.Lock = r.consensus.ViewState(), r.consensus.Lock.Encode()
		mark.Height = max(r.Head.Seq, r.promises().GetHeight())
	}
	// A mark is never empty, so that it can replace an earlier one.
	r.Out.Mark, r.MarkStale = append([]byte{}, wire.Encode(mark)...), false
}

// lostEpochs reports whether the member is a replica as far as its log goes, but its mark says
// that it had seen that epoch end.
func (r *recovery) lostEpochs() bool {
	return r.BehindAnchor() && r.Env.Anchor.Epoch <= r.Epoch() && slices.Contains(r.Replicas(), r.Env.Self)
}

func (r *recovery) recovering() bool { return r.lostEpochs() || r.consensus.LacksLock() }

// review tells the other machines when recovery begins and ends. In a set of fewer than four, it
// also asks for a new view, which brings a lost block back if another replica has locked it. A
// larger set has a quorum without this replica, which commits the block or another.
//
// The replica never gives the block up by itself: a liar could deny having it, and show
// it once another had committed in its place.
func (r *recovery) review() {
	if r.told != step.Recovering(r.recovering()) {
		r.told = !r.told
		r.Out.Early.Tell(step.Everyone, r.told)
	}
	if r.Faults() == 0 && r.consensus.LacksLock() && r.consensus.Active() && r.consensus.Lock.View == r.consensus.View {
		r.consensus.Suspect()
	}
}

// giveUpLost carries out Resume: the replica goes on from the blocks that it has, in the epoch
// that its log has reached.
func (r *recovery) giveUpLost(reached member.Anchor) error {
	if !r.recovering() {
		return ErrNothingLost
	}
	if r.lostEpochs() {
		r.Anchor = reached
		r.FindSelf()
		r.Out.Tell(step.Everyone, r.ReplicaSets())
	}
	r.Out.Log(slog.LevelWarn, "giving up the last blocks of the ordered log, which this member lost with its data",
		"position", r.Head.After.Position)
	r.promised, r.wait.over = nil, true
	r.consensus.GiveUpLock()
	r.Wake()
	return nil
}

// mayHaveForgotten reports whether the replica must hold back a proposal or a
// prepare that is ready to go.
func (r *recovery) mayHaveForgotten() bool {
	d := &r.wait
	if d.over {
		return false
	}
	if !d.waiting || d.height != r.Head.Seq {
		d.since, d.height = r.Now, r.Head.Seq
	}
	d.waiting = r.Faults() == 0 && r.awaitsNeighbors(d.since)
	d.over = !d.waiting
	return d.waiting
}

func (r *recovery) awaitsNeighbors(since time.Duration) bool {
	neighbors := r.neighbors.list
	ahead := slices.ContainsFunc(neighbors, func(n *neighbor) bool { return n.at.height > r.Head.Seq })
	unheard := slices.ContainsFunc(neighbors, func(n *neighbor) bool { return !n.known && !n.down }) ||
		len(neighbors) == 0 && r.Directory != nil && len(r.Directory.Members) > 1
	return r.payloads.awaited() || ahead && !r.Reached(since+proofTimeout) || unheard && !r.Reached(since+reportTimeout)
}

// reviewWait casts the prepares that were held back, if their time has come.
func (r *recovery) reviewWait() {
	if r.wait.waiting && r.consensus.Active() && r.IsReplica() && !r.consensus.Silent() {
		r.consensus.Prepare()
	}
}
