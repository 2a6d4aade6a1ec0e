package pbft

import (
	"time"

	"github.com/peerd/peerd/broadcast/votes"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// agreement is the state of the current epoch.
type agreement struct {
	// self is this member's index among the replicas, or -1.
	self int
	// blocks holds the unexecuted blocks that something here refers to.
	blocks []*block
	// lock is the highest certificate that this replica voted on or executed.
	lock *certificate
	// prepared and decided hold prepare and commit certificates by number.
	prepared, decided map[uint64]*certificate

	// view is the highest view that the member has entered or is waiting for.
	view uint64
	// newView began the last view entered, from base. View 0 needs neither.
	newView *pbftpb.NewView
	base    *certificate
	// leaving is this replica's view change, until the view begins.
	leaving *pbftpb.ViewChange
	// suspicions and claims hold each replica's latest, by its index.
	suspicions map[int]suspicion
	claims     map[int]*claim
	// served counts the blocks sent to the primary that the view is waiting for.
	served int

	// proposals holds the view's pre-prepares by number. Those up to tip are
	// valid and form a chain. If refused, the next one is not.
	proposals map[uint64]*block
	tip       *block
	refused   bool
	// voted is the last number that this replica prepared in the view.
	voted uint64
	// spoke, durable and silentUntil are explained at speak.
	spoke       bool
	durable     durable
	silentUntil uint64

	proposeAgain, suspectAgain, leaveAgain backoff
}

// durable is the machine's note to itself that its disk says that it spoke in a
// view, and has executed so many blocks.
type durable struct {
	spoke               bool
	epoch, view, height uint64
	// at is when it was told.
	at time.Duration
}

// speak returns the way by which a pre-prepare or a prepare for seq may leave.
//
// Neither is logged, which takes two disk waits off every commit. The disk says
// only that the replica spoke in this view, and it speaks no further than window
// past the height on its disk. After a restart it stays silent in that view
// until all those numbers are executed, so it cannot contradict itself.
func (m *Machine) speak(seq uint64) *step.Effects {
	if !m.spoke {
		m.spoke = true
		m.logStanding()
		m.confirmDurable()
	}
	if d := m.durable; d.spoke && d.epoch == m.epoch() && d.view == m.view && seq <= d.height+window {
		return &m.out.Early
	}
	return &m.out.Effects
}

func (m *Machine) confirmDurable() {
	if m.spoke {
		m.out.Tell(step.PBFT, step.Synced[durable]{Value: durable{true, m.epoch(), m.view, m.head.seq, m.now}})
	}
}

func (m *Machine) silent() bool { return m.head.seq < m.silentUntil }

// advance takes every block as far through the three phases as it can go.
func (m *Machine) advance() {
	if m.halted() {
		return
	}
	m.execute()
	if !m.active() {
		return
	}
	m.accept()
	if m.isReplica() {
		m.prepare()
		m.commit()
	}
}

// prepare votes for the accepted blocks. Those below the view's base get no
// vote: a certificate for one would outrank the base without containing it.
func (m *Machine) prepare() {
	if m.silent() {
		if m.tip.seq > m.head.seq {
			m.wake(m.now) // to ask for a view in which it can vote
		}
		return
	}
	first := max(m.voted+1, m.head.seq+1, m.base.rank().seq)
	for seq := first; seq <= min(m.tip.seq, m.head.seq+window) && !m.mayHaveForgotten(); seq++ {
		m.voted = seq
		m.cast(m.speak(seq), m.generation(m.proposals[seq], votes.Prepare))
	}
}

// commit votes for the prepared blocks, once they and the lock are on disk. The
// blocks go there too, so that a later primary can get whatever a lock names.
func (m *Machine) commit() {
	for seq := m.head.seq + 1; seq <= m.head.seq+window; seq++ {
		c := m.prepared[seq]
		chain := m.chainTo(c)
		if chain == nil || c.View != m.view {
			continue
		}
		delete(m.prepared, seq)
		if c.rank().above(m.lock.rank()) {
			m.lock = c
			m.logLock(chain)
		}
		m.cast(&m.out.Effects, m.generation(chain[len(chain)-1], votes.Commit))
	}
}

func (m *Machine) generation(b *block, phase votes.Phase) votes.Generation {
	return votes.Generation{Epoch: m.epoch(), View: m.view, Seq: b.seq, Phase: phase, Digest: b.digest}
}

func (m *Machine) cast(effects *step.Effects, g votes.Generation) {
	signature := [member.SignatureSize]byte(m.env.Sign(votes.SignatureKind, g.Statement()))
	effects.Tell(step.Votes, votes.Cast{Generation: g, Vote: votes.Vote{Replica: m.self, Signature: signature}})
}

func (m *Machine) onQuorum(q votes.Quorum) {
	g := q.Generation
	held := m.decided
	if g.Phase == votes.Prepare {
		held = m.prepared
	}
	if g.Epoch != m.epoch() || m.behindAnchor() || !m.within(g.Seq, lookahead) || held[g.Seq].rank().view > g.View {
		return
	}
	signatures := make(map[int][]byte, len(q.Votes))
	for i := range q.Votes {
		signatures[q.Votes[i].Replica] = q.Votes[i].Signature[:]
	}
	held[g.Seq] = &certificate{g, gather(signatures)}
	m.advance()
}

// tellWindow tells the votes machine which generations matter now.
func (m *Machine) tellWindow() {
	m.out.Early.Tell(step.Votes, votes.Window{
		Epoch: m.epoch(), Replicas: m.replicas(), Quorum: m.quorum(), View: m.view, Settled: m.head.seq,
	})
}
