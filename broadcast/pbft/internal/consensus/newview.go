package consensus

import (
	"crypto/sha256"
	"log/slog"
	"maps"
	"math"
	"slices"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	kindNewView = "pbft new view"

	// maxServed bounds the blocks that a replica sends to the next primary between two
	// repetitions of its own view change.
	maxServed = 2 * chain.Window
)

func newViewStatement(pb *pbftpb.NewView) []byte {
	return chain.Statement(pb.GetBase().GetDigest(), pb.Epoch, pb.View)
}

// beginView lets the next primary start its view, and reports whether it could.
//
// The base is the highest reported lock whose blocks the primary has, since it must propose
// them again. The proof is a quorum of reports that are no higher. So a liar cannot hold the
// view up with a lock whose blocks it withholds: its report is left out, and the honest
// replicas, which supply their blocks, make a quorum by themselves.
func (a *Agreement) beginView() bool {
	indices := slices.Sorted(maps.Keys(a.viewChanges))
	var base *chain.Certificate
	for _, i := range indices {
		lock := a.viewChanges[i].lock
		if lock.Rank().Above(base.Rank()) && lock.View < a.View && (lock.Seq <= a.Head.Seq || a.chainTo(lock) != nil) {
			base = lock
		}
	}
	pb := &pbftpb.NewView{Epoch: a.Epoch(), View: a.View, Base: base.Encode()}
	for _, i := range indices {
		if c := a.viewChanges[i]; !c.lock.Rank().Above(base.Rank()) && len(pb.Locks) < a.Quorum() {
			r := c.lock.Rank()
			pb.Locks = append(pb.Locks, &pbftpb.ReportedLock{Replica: uint32(i), LockView: r.View, LockSeq: r.Seq, Signature: c.signature})
		}
	}
	if len(pb.Locks) < a.Quorum() {
		return false
	}
	Sign(a.Env.Identity, pb)
	chain.Announce(&a.Out.Effects, &pbftpb.Routed{Kind: &pbftpb.Routed_NewView{NewView: pb}})
	a.enter(pb, false)
	a.proposeAgain = timer.Retry{} // the base and its ancestors go out again at once
	return true
}

// askForLocks asks each replica for the next missing block on the way to its lock.
func (a *Agreement) askForLocks() {
	for _, index := range slices.Sorted(maps.Keys(a.viewChanges)) {
		if d, missing := a.lacks(a.viewChanges[index].lock); missing {
			a.SendTo(&a.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Want{Want: d[:]}}, a.Replicas()[index])
		}
	}
}

// onWant sends the next primary a block that it asks for.
func (a *Agreement) onWant(from member.ID, wanted []byte) {
	if a.Active() || from != a.Primary() || len(wanted) != sha256.Size || a.served == maxServed {
		return
	}
	if b := a.block(chain.Digest(wanted)); b != nil {
		a.served++
		a.SendTo(&a.Out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Wanted{Wanted: b.Encode()}}, from)
	}
}

func (a *Agreement) onWanted(pb *pbftpb.Block) {
	if a.Active() || a.Primary() != a.Env.Self {
		return
	}
	sum := sha256.Sum256(pb.GetHeader())
	for _, c := range a.viewChanges {
		if d, missing := a.lacks(c.lock); missing && d == sum {
			if b := chain.ParseBlock(pb); b != nil {
				a.hold(b)
				a.askForLocks()
				a.Wake()
			}
			return
		}
	}
}

// OnNewView takes a new view from any member, because it carries its own proof.
func (a *Agreement) OnNewView(pb *pbftpb.NewView) {
	if pb.GetEpoch() != a.Epoch() || pb.GetView() < a.View || pb.GetView() == a.View && a.Active() || !a.justified(pb) {
		return
	}
	// A primary that hears of its own view from others has lost its disk, and
	// with it what it proposed.
	a.enter(pb, a.primaryOf(pb.View) == a.Env.Self)
}

// justified checks that the view's primary has signed it, that its base is certified in an
// earlier view, and that a quorum of distinct replicas report no lock above that base.
func (a *Agreement) justified(pb *pbftpb.NewView) bool {
	replicas := a.Replicas()
	if len(pb.Locks) != a.Quorum() ||
		!a.Env.Cluster.Verify(a.primaryOf(pb.View), kindNewView, newViewStatement(pb), pb.Signature) {
		return false
	}
	base := chain.ParseCertificate(pb.Base)
	if pb.Base != nil && (!a.Certified(base) || base.View >= pb.View) {
		return false
	}
	for i, c := range pb.Locks {
		lock := chain.Rank{View: c.LockView, Seq: c.LockSeq}
		if c.Replica >= uint32(len(replicas)) || i > 0 && c.Replica <= pb.Locks[i-1].Replica || lock.Above(base.Rank()) ||
			!a.Env.Cluster.Verify(replicas[c.Replica], kindViewChange, viewChangeStatement(pb.Epoch, pb.View, lock), c.Signature) {
			return false
		}
	}
	return true
}

// enter begins a justified view. The base and its unexecuted ancestors become its first
// proposals. If forgetful, this member is its primary and may have proposed in it already,
// so it stays silent for the whole view.
func (a *Agreement) enter(pb *pbftpb.NewView, forgetful bool) {
	a.NewView, a.base, a.leaving = pb, chain.ParseCertificate(pb.Base), nil
	a.turnTo(pb.View)
	if forgetful {
		a.spoke, a.silentUntil = true, math.MaxUint64
	}
	a.logViewState()
	a.Out.Log(slog.LevelInfo, "a view began", "view", a.View, "primary", a.Primary())
	clear(a.viewChanges)
	clear(a.proposals)
	a.Tip, a.refused, a.voted = a.Head, false, 0
	for _, b := range a.chainTo(a.base) {
		a.record(b)
	}
	a.sweep()
	a.Advance()
	a.host.ViewBegan()
}
