package pbft

import (
	"time"

	"github.com/peerd/peerd/internal/member"
)

const (
	// Lost letters are repeated after minRetry, and then ever less often.
	minRetry = 300 * time.Millisecond
	maxRetry = 2 * time.Second
	// timeoutPerReplica allows for the signatures that a larger set must check.
	timeoutPerReplica = 25 * time.Millisecond
	// maxLatency caps a sample, so that an outage does not pass for slowness.
	maxLatency = 2 * time.Second
	// maxTimeout ends the growth from one failed view to the next.
	maxTimeout = 20 * time.Second
)

// pace fits the timers to how the cluster is doing.
type pace struct {
	// latency is a moving average of the time from pre-prepare to execution.
	latency time.Duration
	// failures counts the views left since a block last committed.
	failures int
	// progressAt is when a block was last executed or a view began.
	progressAt time.Duration
	// quorumAt is when a quorum was seen to wait for the view, if gathered.
	quorumAt time.Duration
	gathered bool
}

func (p *pace) committed(now, proposed time.Duration, active bool) {
	if proposed > 0 {
		p.latency += (min(now-proposed, maxLatency) - p.latency) / 4
	}
	if p.progressAt = now; active {
		p.failures = 0
	}
}

// timeout is how long the primary may keep everyone waiting. It grows by half
// with each failed view after the first, so a dead successor costs no extra.
func (m *Machine) timeout() time.Duration {
	if m.seemsDown(m.primary()) {
		return m.config.Timeout / 3
	}
	t := max(m.config.Timeout+timeoutPerReplica*time.Duration(len(m.replicas())), 4*m.pace.latency)
	for i := 2; i < m.pace.failures && t < maxTimeout; i++ {
		t = min(t+t/2, maxTimeout)
	}
	return t
}

// seemsDown is the directory's opinion, which is only ever a hint.
func (m *Machine) seemsDown(id member.ID) bool {
	entry := m.directory.Lookup(id)
	return id != m.env.Self && entry != nil && (!entry.Live || entry.Revoked)
}

// backoff schedules repetitions. The zero backoff is due at once.
type backoff struct{ at, wait time.Duration }

// restart schedules the first repetition.
func (m *Machine) restart(b *backoff) {
	b.wait = min(max(minRetry, 2*m.pace.latency), maxRetry)
	b.at = m.now + b.wait
}

// due reports whether it is time to repeat, and asks for a tick at the next time.
func (m *Machine) due(b *backoff) bool {
	if !m.reached(b.at) {
		return false
	}
	b.wait = min(max(b.wait+b.wait/2, minRetry), maxRetry)
	b.at = m.now + b.wait
	m.wake(b.at)
	return true
}
