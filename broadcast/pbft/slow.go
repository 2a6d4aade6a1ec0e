package pbft

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// No request is late before minAllowance, which covers a busy processor. It also gets
	// the time that its bytes take to reach every replica at slowLink bytes a second.
	minAllowance = 12 * time.Millisecond
	slowLink     = 1 << 20

	// A primary may keep requests late for one part in lateShare of the time, and for
	// lateBudget beyond that. If replacing primaries does not help, the cause is not
	// theirs, and the budget doubles up to maxLateDoublings times, for lateMemory.
	lateShare        = 20
	lateBudget       = 2 * time.Second
	maxLateDoublings = 2
	lateMemory       = 5 * time.Minute
)

// lateness is a backup's account of a primary that commits, but slowly.
//
// Say the pings show that a commit should take 20 ms. A source that has waited a little
// longer shows its request to the backups, and they allow the primary as long again.
// Whatever it takes beyond that is its debt. So a primary that holds each request for a
// second is replaced after two or three, and one that wants to stay can little more than
// double the time of a commit.
type lateness struct {
	debt time.Duration
	// lateAt is when the first of the waiting requests is late, as of accountedAt.
	lateAt, accountedAt time.Duration
	// replaced counts the primaries that went with a debt, the last at replacedAt.
	replaced   int
	replacedAt time.Duration
}

// allowance is how long a request should take to commit, apart from its bytes.
func (m *Machine) allowance() time.Duration { return max(minAllowance, m.trips.commit*9/8) }

func (m *Machine) timeToSend(bytes int) time.Duration {
	return time.Duration(bytes*len(m.replicas())) * time.Second / slowLink
}

// showIfLate lets the backups time a request of this member's that is late.
func (m *Machine) showIfLate() {
	s := &m.source
	if len(s.flights) == 0 || s.late || s.flights[0].large != nil || !m.reached(s.since+minAllowance) {
		return
	}
	m.pingReplicas()
	bytes := 0
	for _, f := range s.flights {
		bytes += len(f.body)
	}
	if member.Tolerated(len(m.replicas())) > 0 && m.trips.commit > 0 && m.reached(s.since+m.allowance()+m.timeToSend(bytes)) {
		s.late = true
		m.sendRouted(&m.out.Early, s.flights[0].routed(), m.replicas()...)
	}
}

// answerLate tells a neighbor whose late request has been executed to come and fetch it.
// The primary may have kept the block from it.
func (m *Machine) answerLate(source member.ID) {
	if n := m.neighbor(source); n != nil {
		n.wantsAnswer = true
		m.wake(m.now)
	}
}

// primaryIsSlow brings the account up to date, and reports whether it is overdrawn.
func (m *Machine) primaryIsSlow() bool {
	l, budget := &m.lateness, m.lateBudget()
	l.debt += max(m.now-max(l.lateAt, l.accountedAt), 0) - (m.now-l.accountedAt)/lateShare
	l.debt, l.accountedAt, l.lateAt = min(max(l.debt, 0), budget+budget/8), m.now, step.Never
	if member.Tolerated(len(m.replicas())) == 0 || m.leading() || m.trips.commit == 0 || m.awaitsParcel() {
		return false
	}
	for _, q := range m.pool.queues {
		if q.first != nil && q.first.large == nil && q.source != m.env.Self {
			l.lateAt = min(l.lateAt, q.since+m.timeToSend(2*len(q.first.body))+m.allowance())
		}
	}
	if m.source.late {
		l.lateAt = min(l.lateAt, m.source.since+2*m.allowance())
	}
	if l.lateAt == step.Never {
		return false
	}
	if l.debt < budget {
		m.wake(max(l.lateAt, m.now) + max(budget-l.debt, minAllowance))
	}
	return l.debt >= budget
}

func (m *Machine) lateBudget() time.Duration {
	l := &m.lateness
	if m.now-l.replacedAt > lateMemory {
		l.replaced = 0
	}
	// Among f+1 primaries in a row, one is honest.
	return lateBudget << min(l.replaced/(member.Tolerated(len(m.replicas()))+1), maxLateDoublings)
}

// settleLateness opens a new account, for the next primary.
func (m *Machine) settleLateness() {
	l := &m.lateness
	if l.debt >= m.lateBudget()*9/10 {
		l.replaced, l.replacedAt = l.replaced+1, m.now
	}
	l.debt, l.lateAt = 0, step.Never
}
