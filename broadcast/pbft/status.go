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
	x := m.ctx
	s := Status{
		Epoch: x.Epoch(), View: m.consensus.View, Primary: m.consensus.Primary(), Replicas: slices.Clone(x.Replicas()), Quorum: x.Quorum(),
		Committed: x.Head.After.Position, Height: x.Head.Seq, ViewChanging: !m.consensus.Active(),
		Pending: m.sender.waiting.Len() + len(m.changes.calls), Stalled: m.stalled(),
		Recovering: m.recovery.recovering(),
	}
	for _, f := range m.sender.inFlight {
		s.Pending += len(f.calls)
	}
	for _, q := range m.pool.queues {
		if q.source != x.Env.Self {
			s.Pending += len(q.requests)
		}
	}
	return s
}

func (m *Machine) stalled() string {
	x := m.ctx
	oldest, inFlight := x.Now, m.sender.inFlight
	if len(inFlight) > 0 {
		oldest = m.sender.since
	}
	for _, q := range m.pool.queues {
		if q.first != nil {
			oldest = min(oldest, q.since)
		}
	}
	for _, call := range m.changes.calls {
		oldest = min(oldest, call.since)
	}
	switch waited := x.Now - oldest; {
	case x.Halted:
		return ErrConflict.Error()
	case m.recovery.lostEpochs() || x.BehindAnchor() && x.Now-m.watchdog.progressAt >= m.watchdog.timeout():
		return fmt.Sprintf("catching up: the log has reached epoch %d elsewhere, and epoch %d here", x.Anchor.Epoch, x.Epoch())
	case m.consensus.LacksLock():
		return fmt.Sprintf("catching up after a loss of data: this replica had voted up to block %d, and has %d", m.consensus.Lock.Seq, x.Head.Seq)
	case !m.consensus.Active() && m.consensus.Joined() < x.Quorum():
		return fmt.Sprintf("no quorum: %d of %d replicas have joined the change to view %d, and it takes %d",
			m.consensus.Joined(), len(x.Replicas()), m.consensus.View, x.Quorum())
	case !m.consensus.Active():
		return fmt.Sprintf("waiting for the next primary to begin view %d", m.consensus.View)
	case m.payloads.awaited():
		return "fetching a large payload that is next in the log"
	case m.parking.behind() && x.Now-m.watchdog.progressAt >= m.watchdog.timeout():
		return "fetching the messages that are next in the log"
	case m.transfer.stuck:
		return "behind, and looking for a neighbor that retains the next messages"
	case waited < m.watchdog.timeout():
		return ""
	case m.recovery.wait.waiting && x.IsReplica():
		return "making sure that no neighbor has a longer log, before voting for the first time since it started"
	case len(inFlight) > 0 && inFlight[0].acks != nil:
		return fmt.Sprintf("a large payload has reached %d of the %d replicas that must hold it", len(inFlight[0].acks), x.Quorum())
	case len(inFlight) > 0 && inFlight[0].holders != nil:
		return fmt.Sprintf("a request has reached %d of the %d replicas that must hold it", len(inFlight[0].holders), x.Quorum())
	default:
		return fmt.Sprintf("a request has waited %v: a commit takes the primary and a quorum (%d of %d replicas)",
			waited.Round(time.Second), x.Quorum(), len(x.Replicas()))
	}
}
