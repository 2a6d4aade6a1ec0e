package pbft

import (
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// Status is the reply to step.Inspect.
type Status struct {
	// Epoch counts the changes of replicas. Views start from 0 in each.
	Epoch, View uint64
	Primary     member.ID
	Replicas    []member.ID
	// Quorum is how many of the replicas a commit takes.
	Quorum int
	// Committed is the position of the last message, and Height counts the blocks.
	Committed, Height uint64
	// ViewChanging says that this replica is waiting for View to begin.
	ViewChanging bool
	// Pending counts the calls and other members' requests that wait here.
	Pending int
	// Stalled says why the log is not advancing here, or is empty.
	Stalled string
	// Recovering says that this replica has lost part of the log with its data, and waits
	// to fetch that from the others, or for Resume.
	Recovering bool
}

func (m *Machine) status() Status {
	s := Status{
		Epoch: m.epoch(), View: m.view, Primary: m.primary(), Replicas: slices.Clone(m.replicas()), Quorum: m.quorum(),
		Committed: m.head.after.position, Height: m.head.seq, ViewChanging: !m.active(),
		Pending: len(m.source.waiting) + len(m.changes), Stalled: m.stalled(),
		Recovering: m.recovering(),
	}
	for _, f := range m.source.flights {
		s.Pending += len(f.calls)
	}
	for _, q := range m.pool.queues {
		if q.source != m.env.Self {
			s.Pending += len(q.requests)
		}
	}
	return s
}

func (m *Machine) stalled() string {
	oldest, flights := m.now, m.source.flights
	if len(flights) > 0 {
		oldest = m.source.since
	}
	for _, q := range m.pool.queues {
		if q.first != nil {
			oldest = min(oldest, q.since)
		}
	}
	for _, call := range m.changes {
		oldest = min(oldest, call.since)
	}
	switch waited := m.now - oldest; {
	case m.halted():
		return ErrConflict.Error()
	case m.lostEpochs() || m.behindAnchor() && m.now-m.pace.progressAt >= m.timeout():
		return fmt.Sprintf("catching up: the log has reached epoch %d elsewhere, and epoch %d here", m.recovery.anchor.Epoch, m.epoch())
	case m.lacksLock():
		return fmt.Sprintf("catching up after a loss of data: this replica had voted up to block %d, and has %d", m.lock.Seq, m.head.seq)
	case !m.active() && len(m.claims) < m.quorum():
		return fmt.Sprintf("no quorum: %d of %d replicas have joined the change to view %d, and it takes %d",
			len(m.claims), len(m.replicas()), m.view, m.quorum())
	case !m.active():
		return fmt.Sprintf("waiting for the next primary to begin view %d", m.view)
	case m.awaitsParcel():
		return "fetching a large payload that is next in the log"
	case m.catchUp.stuck:
		return "behind, and looking for a neighbor that retains the next messages"
	case waited < m.timeout():
		return ""
	case m.doubt.waiting && m.isReplica():
		return "making sure that no neighbor has a longer log, before voting for the first time since it started"
	case len(flights) > 0 && flights[0].receipts != nil:
		return fmt.Sprintf("a large payload has reached %d of the %d replicas that must hold it", len(flights[0].receipts), m.quorum())
	default:
		return fmt.Sprintf("a request has waited %v: a commit takes the primary and a quorum (%d of %d replicas)",
			waited.Round(time.Second), m.quorum(), len(m.replicas()))
	}
}
