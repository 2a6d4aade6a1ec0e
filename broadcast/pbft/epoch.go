package pbft

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// maxChangeCalls bounds the changes that local users wait for at once.
const maxChangeCalls = 16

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
		return statement(c.GetMember(), c.GetEpoch(), 1)
	}
	return statement(c.GetMember(), c.GetEpoch(), 0)
}

func changeRouted(c *pbftpb.Change) *pbftpb.Routed {
	return &pbftpb.Routed{Kind: &pbftpb.Routed_Change{Change: c}}
}

func (m *Machine) epoch() uint64         { return uint64(len(m.sets) - 1) }
func (m *Machine) replicas() []member.ID { return m.sets[len(m.sets)-1] }
func (m *Machine) quorum() int           { return m.quorumOf(len(m.replicas())) }
func (m *Machine) isReplica() bool       { return m.self >= 0 }

// checkChange gives every member of an epoch the same answer.
func (m *Machine) checkChange(c *pbftpb.Change) error {
	id, ok := member.IDFrom(c.GetMember())
	present := slices.Contains(m.replicas(), id)
	switch {
	case !ok:
		return ErrNotMember
	case !m.env.Cluster.Verify(m.env.Cluster.Authority, kindChange, changeStatement(c), c.Signature):
		return ErrNotAuthority
	case c.Epoch != m.epoch():
		return ErrStaleEpoch
	case c.Remove && !present:
		return ErrNotReplica
	case c.Remove && len(m.replicas()) == 1:
		return ErrLastReplica
	case !c.Remove && present:
		return ErrAlreadyReplica
	case !c.Remove && len(m.replicas()) == member.MaxReplicas:
		return ErrTooManyReplicas
	}
	return nil
}

// changed returns the set that a committed change makes of replicas.
func changed(replicas []member.ID, c *pbftpb.Change) []member.ID {
	id, _ := member.IDFrom(c.GetMember())
	if c.GetRemove() {
		return slices.DeleteFunc(slices.Clone(replicas), func(r member.ID) bool { return r == id })
	}
	return append(slices.Clone(replicas), id)
}

// changeCall is a local user's wait for a change.
type changeCall struct {
	id     step.CallID
	change *pbftpb.Change
	since  time.Duration
	again  backoff
}

func (m *Machine) onChangeCall(id step.CallID, c Change) {
	err := m.checkChange(c.signed)
	if err == nil && !c.signed.Remove && m.directory.IsRevoked(member.ID(c.signed.Member)) {
		err = ErrNotMember
	}
	if m.halted() {
		err = ErrConflict
	}
	if err == nil && len(m.changes) == maxChangeCalls {
		err = fmt.Errorf("%d changes of replicas are already waiting", maxChangeCalls)
	}
	if err != nil {
		m.out.Early.Fail(id, err)
		return
	}
	m.changes = append(m.changes, &changeCall{id: id, change: c.signed, since: m.now})
	m.poolChange(c.signed)
	m.wake(m.now)
}

func (m *Machine) resubmitChanges() {
	for _, call := range m.changes {
		if m.due(&call.again) {
			m.sendRouted(&m.out.Early, changeRouted(call.change), m.replicas()...)
		}
	}
}

// endEpoch applies the change in the head.
func (m *Machine) endEpoch() {
	for _, b := range m.blocks {
		m.unlog(b)
	}
	m.out.Delete([]byte{keyLock})
	m.out.Delete([]byte{keyStanding})
	m.addEpoch(m.head)
	m.beginEpoch()
	m.out.Tell(step.Everyone, m.replicaSets())
	m.resume(nil)
	m.settleLateness()
	m.out.Log(slog.LevelInfo, "the replica set changed", "epoch", m.epoch(), "replicas", len(m.replicas()))
	m.pool.endEpoch()
	m.renewReceipts()
	m.greetPrimary()
	for _, call := range m.changes {
		if bytes.Equal(changeStatement(call.change), changeStatement(m.head.change)) {
			m.out.Reply(call.id, m.status())
		} else {
			m.out.Fail(call.id, ErrStaleEpoch)
		}
	}
	m.changes = nil
}

// addEpoch notes the epoch that follows last.
func (m *Machine) addEpoch(last *block) {
	m.sets, m.ends = append(m.sets, changed(m.replicas(), last.change)), append(m.ends, last.seq)
	m.recovery.learn(last.anchor())
	m.recovery.markDue = true
}

// beginEpoch starts view 0 of the last of m.sets.
func (m *Machine) beginEpoch() {
	m.agreement = agreement{
		self: slices.Index(m.replicas(), m.env.Self), tip: m.head, proposals: map[uint64]*block{},
		prepared: map[uint64]*certificate{}, decided: map[uint64]*certificate{},
		suspicions: map[int]suspicion{}, claims: map[int]*claim{},
	}
	if m.behindAnchor() {
		m.self = -1 // the epoch is over, whatever part this member had in it
	}
}

func (m *Machine) replicaSets() step.Replicas {
	return step.Replicas{Sets: slices.Clip(m.sets), Behind: m.behindAnchor()}
}
