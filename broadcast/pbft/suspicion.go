package pbft

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// censorTimeouts is how many timeouts a request may wait while others commit.
	censorTimeouts = 3
	// suspicionLife is how long a suspicion counts unless it is repeated.
	suspicionLife = 3 * maxRetry
)

// suspicion is a replica's wish for a later view. It binds nobody: a replica
// leaves a view only when f+1 wish it, so one that suspects alone goes on voting.
type suspicion struct {
	view      uint64
	signature []byte
	heard     time.Duration
}

// watchPrimary asks for the next view if this one is not doing its job.
func (m *Machine) watchPrimary() {
	if !m.isReplica() || !m.active() {
		return
	}
	oldest := m.remindPrimary()
	waiting := oldest != step.Never
	if waiting && !m.leading() && m.reached(oldest+minAllowance) {
		m.pingReplicas()
	}
	switch {
	case m.primaryIsSlow():
		m.suspect()
	case m.silent() && (m.tip.seq > m.head.seq || waiting && m.leading()):
		// It restarted, and can take a full part only in a new view.
		m.suspect()
	case !waiting || m.awaitsParcel():
	case m.leading():
		// Its word alone ends the view, so it gives up later than the others.
		if m.reached(max(oldest, m.pace.progressAt) + censorTimeouts*m.timeout()) {
			m.suspect()
		}
	case m.reached(min(max(oldest, m.pace.progressAt)+m.timeout(), oldest+censorTimeouts*m.timeout())):
		m.suspect()
	}
}

// remindPrimary passes on what has waited a while, in case the source kept it
// from the primary. It returns the start of the longest wait, or step.Never.
func (m *Machine) remindPrimary() time.Duration {
	oldest := step.Never
	overdue := func(c *clock, wait time.Duration) bool {
		oldest = min(oldest, c.since)
		return !m.leading() && m.reached(c.since+min(wait, m.timeout()/3)) && m.due(&c.forward)
	}
	for _, q := range m.pool.queues {
		if q.first == nil {
			continue
		}
		wait := m.timeToSend(len(q.first.body))
		if q.source == m.env.Self {
			wait = step.Never // it has sent the request itself
		}
		if overdue(&q.clock, wait) && m.tip.after.turn(q.first.ticket) != spent {
			m.sendRouted(&m.out.Early, q.first.routed(), m.primary())
		}
	}
	if m.pool.change != nil && overdue(&m.pool.changeClock, step.Never) {
		m.sendRouted(&m.out.Early, changeRouted(m.pool.change), m.primary())
	}
	return oldest
}

// suspect asks for the view after the current one.
func (m *Machine) suspect() {
	if !m.due(&m.suspectAgain) {
		return
	}
	pb := &pbftpb.Suspicion{Epoch: m.epoch(), View: m.view + 1}
	Sign(m.env.Identity, pb)
	m.sendRouted(&m.out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Suspicion{Suspicion: pb}}, m.replicas()...)
	m.countSuspicion(m.self, pb)
}

func (m *Machine) onSuspicion(from member.ID, pb *pbftpb.Suspicion) {
	index := slices.Index(m.replicas(), from)
	if !m.isReplica() || index < 0 || pb.GetEpoch() != m.epoch() || pb.GetView() <= m.view ||
		!m.env.Cluster.Verify(from, kindSuspicion, statement(nil, pb.Epoch, pb.View), pb.Signature) {
		return
	}
	m.countSuspicion(index, pb)
	if from == m.primary() && pb.View == m.view+1 {
		m.suspect() // a primary that gives up is taken at its word
	}
}

func (m *Machine) countSuspicion(index int, pb *pbftpb.Suspicion) {
	if last := m.suspicions[index]; pb.View < last.view && m.now-last.heard < suspicionLife {
		return
	}
	m.suspicions[index] = suspicion{pb.View, pb.Signature, m.now}
	agreeing := map[int][]byte{}
	for i, s := range m.suspicions {
		if s.view == pb.View && m.now-s.heard < suspicionLife {
			agreeing[i] = s.signature
		}
	}
	if len(agreeing) > member.Tolerated(len(m.replicas())) {
		m.leave(pb.View, gather(agreeing))
	}
}
