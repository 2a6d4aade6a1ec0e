package transfer

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A link is taken to carry firstRate bytes a second, 20 Mbit/s, until it has been measured.
	firstRate = 2_500_000
	leastRate = 8 << 10
	maxRate   = 4 << 30

	// A sample lasts sampleTime, or on a slow link for sampleBytes.
	sampleTime  = 100 * time.Millisecond
	sampleBytes = 64 << 10
	// A pause of idleAfter ends a sample without a result.
	idleAfter = 2 * time.Second
)

// meter estimates how many bytes a second one direction of this member's link can carry. As in
// TCP's BBR, that is the highest of the last samples, and a sample that was taken while there
// was too little to send can only raise it. The zero meter has no sample yet.
type meter struct {
	samples [6]int
	// sampledAt is when the last of those was taken.
	sampledAt time.Duration
	// The sample under way began at since, and has counted bytes, the last at lastAt.
	// Of those, so many found the link busy.
	since, lastAt time.Duration
	bytes, busy   int
}

func (m *meter) rate() int {
	return min(max(cmp.Or(slices.Max(m.samples[:]), firstRate), leastRate), maxRate)
}

// timeFor is how long so many bytes take.
func (m *meter) timeFor(bytes int) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(m.rate())
}

// bytesIn is how many bytes pass in so much time.
func (m *meter) bytesIn(d time.Duration) int { return int(d.Microseconds() * int64(m.rate()) / 1e6) }

// count notes bytes that have crossed the link, and whether that seemed busy. Only a credible
// sample can lower the rate. count reports whether a sample has ended.
func (m *meter) count(now time.Duration, bytes int, busy, credible bool) bool {
	if m.lastAt == 0 || now-m.lastAt > idleAfter {
		m.since, m.lastAt, m.bytes, m.busy = now, now, 0, 0
		return true
	}
	if m.lastAt, m.bytes = now, m.bytes+bytes; busy {
		m.busy += bytes
	}
	// A fast link shows itself sooner.
	elapsed := now - m.since
	if m.bytes < sampleBytes || elapsed < sampleTime && (elapsed < time.Millisecond || m.bytes < 2*m.bytesIn(sampleTime)) {
		return false
	}
	if sample := int(int64(m.bytes) * 1e6 / elapsed.Microseconds()); credible && 4*m.busy >= 3*m.bytes || sample > m.rate() {
		copy(m.samples[1:], m.samples[:])
		m.samples[0], m.sampledAt = sample, now
	}
	m.since, m.bytes, m.busy = now, 0, 0
	return true
}
