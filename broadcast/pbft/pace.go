package pbft

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

const (
	// Lost routed messages are repeated after minRetry, and then ever less often.
	minRetry = 300 * time.Millisecond
	maxRetry = 2 * time.Second
	// timeoutPerReplica allows for the signatures that a larger set must check.
	timeoutPerReplica = 25 * time.Millisecond
	// maxLatency caps a sample, so that an outage does not pass for slowness.
	maxLatency = 2 * time.Second
	// maxDoublings keeps the timeout from overflowing. By then it is over a day.
	maxDoublings = 18
)

// pace fits the timers to how the cluster is doing.
type pace struct {
	// latency is a moving average of the time from pre-prepare to execution. The primary
	// has a hand in that, so it spaces the repetitions, and no deadline rests on it.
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

// timeout is how long the primary may keep everyone waiting. It doubles whenever f+1
// views in a row have failed: faulty primaries cannot explain so many, so the network
// must be slower than was thought. That holds too if the directory shows them as down.
func (m *Machine) timeout() time.Duration {
	t := max(m.config.Timeout+timeoutPerReplica*time.Duration(len(m.replicas())), 4*min(m.trips.commit, maxLatency))
	if m.seemsDown(m.primary()) {
		t = m.config.Timeout / 3
	}
	rounds := max(m.pace.failures-1, 0) / (member.Tolerated(len(m.replicas())) + 1)
	return t << min(rounds, maxDoublings)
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
