package chain

import (
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Epoch counts the changes of replicas that the log has executed.
func (x *Context) Epoch() uint64 { return uint64(len(x.Sets) - 1) }

// Replicas are those of the current epoch.
func (x *Context) Replicas() []member.ID { return x.Sets[len(x.Sets)-1] }

// Faults is how many of them may lie.
func (x *Context) Faults() int { return member.Tolerated(len(x.Replicas())) }

// Quorum is how many of them make a certificate.
func (x *Context) Quorum() int { return x.QuorumOf(len(x.Replicas())) }

// IsReplica reports whether this member votes.
func (x *Context) IsReplica() bool { return x.Self >= 0 }

// BehindAnchor reports whether the log is in an epoch that is known to be over.
func (x *Context) BehindAnchor() bool { return x.Epoch() < x.Anchor.Epoch }

// LearnAnchor takes note of an epoch, if it is the latest known.
func (x *Context) LearnAnchor(anchor member.Anchor) {
	if anchor.Epoch > x.Anchor.Epoch {
		x.Anchor = anchor
	}
}

// AddEpoch begins the epoch that follows last, a committed block with a change.
func (x *Context) AddEpoch(last *Block) {
	replicas := slices.Clone(x.Replicas())
	if id, _ := member.IDFrom(last.Change.GetMember()); last.Change.GetRemove() {
		replicas = slices.DeleteFunc(replicas, func(r member.ID) bool { return r == id })
	} else {
		replicas = append(replicas, id)
	}
	x.Sets, x.EpochEnds, x.MarkStale = append(x.Sets, replicas), append(x.EpochEnds, last.Seq), true
	x.LearnAnchor(last.Anchor())
}

// FindSelf brings Self up to date.
func (x *Context) FindSelf() {
	if x.Self = slices.Index(x.Replicas(), x.Env.Self); x.BehindAnchor() {
		x.Self = -1 // the epoch is over, whatever part this member had in it
	}
}

// ReplicaSets is the note that tells the other machines of the epochs.
func (x *Context) ReplicaSets() step.Replicas {
	return step.Replicas{Sets: slices.Clip(x.Sets), Behind: x.BehindAnchor()}
}
