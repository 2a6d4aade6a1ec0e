package pbft

import (
	"crypto/sha256"
	"log/slog"
	"maps"
	"slices"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

// maxServed bounds the blocks that a replica sends to a new primary between two
// repetitions of its own view change.
const maxServed = 2 * window

// claim is another replica's view change, or this one's.
type claim struct {
	view      uint64
	lock      *certificate
	signature []byte
}

func (m *Machine) primaryOf(view uint64) member.ID {
	return m.replicas()[view%uint64(len(m.replicas()))]
}

func (m *Machine) primary() member.ID { return m.primaryOf(m.view) }

// active reports whether m.view has begun.
func (m *Machine) active() bool { return m.leaving == nil }

func (m *Machine) leading() bool { return m.active() && m.isReplica() && m.primary() == m.env.Self }

func claimStatement(epoch, view uint64, lock rank) []byte {
	return statement(nil, epoch, view, lock.view, lock.seq)
}

// leave stops voting in all views before the given one, which f+1 replicas
// have asked for. Their suspicions travel along, so all the others follow.
func (m *Machine) leave(view uint64, suspicions *pbftpb.Signatures) {
	m.leaving = &pbftpb.ViewChange{Epoch: m.epoch(), View: view, Suspicions: suspicions, Lock: m.lock.encode()}
	Sign(m.env.Identity, m.leaving)
	m.turnTo(view)
	m.pace.failures++
	m.out.Log(slog.LevelInfo, "changing the primary", "view", view, "primary", m.primary())
	m.out.Count("pbft_view_changes", 1)
	m.logStanding()
	m.noteClaim(m.self, m.leaving)
}

// turnTo forgets what held only for earlier views.
func (m *Machine) turnTo(view uint64) {
	m.view, m.spoke, m.silentUntil, m.pace.gathered = view, false, 0, false
	m.suspectAgain, m.leaveAgain = backoff{}, backoff{}
	m.settleLateness()
	m.tellWindow()
	m.wake(m.now)
}

func (m *Machine) onViewChange(from member.ID, pb *pbftpb.ViewChange) {
	index := slices.Index(m.replicas(), from)
	if !m.isReplica() || index < 0 || pb.GetEpoch() != m.epoch() || pb.GetView() < m.view {
		return
	}
	if pb.GetView() > m.view {
		if !m.signedBy(member.Tolerated(len(m.replicas()))+1, pb.Suspicions, kindSuspicion, statement(nil, pb.Epoch, pb.View)) {
			return
		}
		m.leave(pb.View, pb.Suspicions)
	}
	if known := m.claims[index]; m.active() || known != nil && known.view == m.view {
		return
	}
	// Only the primary uses what a view change says. The others just count it.
	if lock := parseCertificate(pb.Lock); m.primary() == m.env.Self {
		if lock != nil && !m.certified(lock) ||
			!m.env.Cluster.Verify(from, kindViewChange, claimStatement(pb.Epoch, pb.View, lock.rank()), pb.Signature) {
			return
		}
	} else {
		pb = &pbftpb.ViewChange{View: pb.View}
	}
	m.noteClaim(index, pb)
}

func (m *Machine) noteClaim(index int, pb *pbftpb.ViewChange) {
	maps.DeleteFunc(m.claims, func(_ int, c *claim) bool { return c.view != m.view })
	m.claims[index] = &claim{pb.View, parseCertificate(pb.Lock), pb.Signature}
	m.wake(m.now)
}

// pursueView works toward the view that the replica is waiting for. Its timer
// runs only once a quorum waits too, so an outage does not inflate the timeouts.
func (m *Machine) pursueView() {
	if m.active() {
		return
	}
	again := m.due(&m.leaveAgain)
	if again {
		m.served = 0
		m.sendRouted(&m.out.Effects, &pbftpb.Routed{Kind: &pbftpb.Routed_ViewChange{ViewChange: m.leaving}}, m.replicas()...)
	}
	if len(m.claims) < m.quorum() {
		return
	}
	first := !m.pace.gathered
	if first {
		m.pace.gathered, m.pace.quorumAt = true, m.now
	}
	if m.primary() == m.env.Self {
		if m.beginView() {
			return
		}
		if first || again {
			m.askForLocks()
		}
	}
	if m.reached(m.pace.quorumAt + m.timeout()) {
		m.suspect()
	}
}

// lacks returns the digest of the newest block that is missing on the way to c.
func (m *Machine) lacks(c *certificate) (digest, bool) {
	if c == nil || !m.within(c.Seq, window) {
		return digest{}, false
	}
	chain, end := m.ancestry(c)
	return end, uint64(len(chain)) < c.Seq-m.head.seq
}

// askForLocks asks each replica for the next block that its lock needs.
func (m *Machine) askForLocks() {
	for _, index := range slices.Sorted(maps.Keys(m.claims)) {
		if d, missing := m.lacks(m.claims[index].lock); missing {
			m.sendRouted(&m.out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Want{Want: d[:]}}, m.replicas()[index])
		}
	}
}

func (m *Machine) onWant(from member.ID, wanted []byte) {
	if m.active() || from != m.primary() || len(wanted) != sha256.Size || m.served == maxServed {
		return
	}
	if b := m.block(digest(wanted)); b != nil {
		m.served++
		m.sendRouted(&m.out.Early, &pbftpb.Routed{Kind: &pbftpb.Routed_Wanted{Wanted: b.encode()}}, from)
	}
}

func (m *Machine) onWanted(pb *pbftpb.Block) {
	if m.active() || m.primary() != m.env.Self {
		return
	}
	sum := sha256.Sum256(pb.GetHeader())
	for _, c := range m.claims {
		if d, missing := m.lacks(c.lock); missing && d == sum {
			if b := parseBlock(pb); b != nil {
				m.hold(b)
				m.askForLocks()
				m.wake(m.now)
			}
			return
		}
	}
}
