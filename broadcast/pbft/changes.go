package pbft

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	kindChange = "pbft change"
	// maxChangeCalls bounds the changes that local users wait for at once.
	maxChangeCalls = 16
)

// The reasons for which a Change is refused.
var (
	ErrNotAuthority    = errors.New("the change is not signed by the cluster's authority")
	ErrStaleEpoch      = errors.New("the replica set has changed meanwhile: look at it, and try again")
	ErrAlreadyReplica  = errors.New("that member is already a replica")
	ErrNotReplica      = errors.New("that member is not a replica")
	ErrLastReplica     = errors.New("that is the last replica: add another first")
	ErrTooManyReplicas = fmt.Errorf("a cluster has at most %d replicas", member.MaxReplicas)
	ErrNotMember       = errors.New("only a member in good standing can become a replica")
)

// Change is the command to add or remove a replica. It is valid in one epoch,
// which it ends, so it cannot be replayed. The reply is the Status that follows.
type Change struct{ signed *pbftpb.Change }

// AddReplica makes id a replica. The epoch is the current one, from Status.
func AddReplica(cluster *member.Cluster, authority member.Key, epoch uint64, id member.ID) Change {
	return signChange(cluster, authority, &pbftpb.Change{Epoch: epoch, Member: id[:]})
}

// RemoveReplica makes id an ordinary member. The epoch is the current one.
func RemoveReplica(cluster *member.Cluster, authority member.Key, epoch uint64, id member.ID) Change {
	return signChange(cluster, authority, &pbftpb.Change{Epoch: epoch, Member: id[:], Remove: true})
}

func signChange(cluster *member.Cluster, authority member.Key, c *pbftpb.Change) Change {
	c.Signature = authority.Sign(cluster, kindChange, changeStatement(c))
	return Change{c}
}

func changeStatement(c *pbftpb.Change) []byte {
	if c.GetRemove() {
		return chain.Statement(c.GetMember(), c.GetEpoch(), 1)
	}
	return chain.Statement(c.GetMember(), c.GetEpoch(), 0)
}

func changeRouted(c *pbftpb.Change) *pbftpb.Routed {
	return &pbftpb.Routed{Kind: &pbftpb.Routed_Change{Change: c}}
}

// checkChange says why a change cannot end the current epoch. Every member gives the same answer.
func checkChange(x *chain.Context, c *pbftpb.Change) error {
	id, ok := member.IDFrom(c.GetMember())
	present := slices.Contains(x.Replicas(), id)
	switch {
	case !ok:
		return ErrNotMember
	case !x.Env.Cluster.Verify(x.Env.Cluster.Authority, kindChange, changeStatement(c), c.Signature):
		return ErrNotAuthority
	case c.Epoch != x.Epoch():
		return ErrStaleEpoch
	case c.Remove && !present:
		return ErrNotReplica
	case c.Remove && len(x.Replicas()) == 1:
		return ErrLastReplica
	case !c.Remove && present:
		return ErrAlreadyReplica
	case !c.Remove && len(x.Replicas()) == member.MaxReplicas:
		return ErrTooManyReplicas
	}
	return nil
}

// changes repeats the operator's changes to the replicas, until one of them ends the epoch.
type changes struct {
	*chain.Context
	pool  *pool
	calls []*changeCall
}

// changeCall is a local user's wait for a change.
type changeCall struct {
	id     step.CallID
	change *pbftpb.Change
	since  time.Duration
	again  timer.Retry
}

func (cs *changes) onCall(id step.CallID, c Change) {
	err := checkChange(cs.Context, c.signed)
	if err == nil && !c.signed.Remove && cs.Directory.IsRevoked(member.ID(c.signed.Member)) {
		err = ErrNotMember
	}
	if cs.Halted {
		err = ErrConflict
	}
	if err == nil && len(cs.calls) == maxChangeCalls {
		err = fmt.Errorf("%d changes of replicas are already waiting", maxChangeCalls)
	}
	if err != nil {
		cs.Out.Early.Fail(id, err)
		return
	}
	cs.calls = append(cs.calls, &changeCall{id: id, change: c.signed, since: cs.Now})
	cs.pool.addChange(c.signed)
	cs.Wake()
}

func (cs *changes) onCancel(id step.CallID) {
	cs.calls = slices.DeleteFunc(cs.calls, func(c *changeCall) bool { return c.id == id })
}

func (cs *changes) resubmit() {
	for _, call := range cs.calls {
		if cs.Due(&call.again) {
			cs.SendTo(&cs.Out.Early, changeRouted(call.change), cs.Replicas()...)
		}
	}
}

// executed answers every call, now that a change has ended the epoch.
func (cs *changes) executed(change *pbftpb.Change, status func() Status) {
	for _, call := range cs.calls {
		if bytes.Equal(changeStatement(call.change), changeStatement(change)) {
			cs.Out.Reply(call.id, status())
		} else {
			cs.Out.Fail(call.id, ErrStaleEpoch)
		}
	}
	cs.calls = nil
}

func (cs *changes) failCalls(err error) {
	for _, call := range cs.calls {
		cs.Out.Fail(call.id, err)
	}
	cs.calls = nil
}
