// Package flow holds the rules of back-pressure: what may wait for a link, for a
// machine and for acceptance, and who waits or is dropped beyond that. The daemon and
// the simulator both follow them. Nothing here locks, blocks or reads a clock.
package flow

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
)

// Limits on one machine's frames waiting for one peer. What does not fit is dropped:
// a peer that stalls must not stall this member, and the protocols recover lost frames.
const (
	MaxOwnBytes     = 8 << 20
	MaxRelayedBytes = 4 << 20 // for each origin
	// Nothing is relayed into a queue this long. Our own frames still have their share.
	maxQueueBytes = 16 << 20
	frameOverhead = 64

	// A queue above CongestedBytes slows this member's own broadcasts, unless it
	// has not moved for stalledAfter.
	CongestedBytes = 1 << 20
	stalledAfter   = 2 * time.Second
)

// SendQueue holds one machine's frames for one peer. The origins share the link evenly,
// byte for byte, so one that fills its share delays only its own frames. The zero value
// is empty.
type SendQueue struct {
	// shares has one for each origin with frames waiting.
	shares []share
	bytes  int
	// served is share.served of the share that last sent a frame, and moved is when it did.
	served int
	moved  time.Duration
}

// share is one origin's frames, of which those before next have left.
type share struct {
	origin member.ID
	frames [][]byte
	next   int
	// bytes is what waits, and served counts the bytes that have left. A new share starts at the
	// queue's served, so that it gets no credit for the time when it had nothing to send.
	bytes, served int
}

// Push queues a frame, and reports false if its origin's share is used up.
func (q *SendQueue) Push(now time.Duration, send step.Send) bool {
	size, used := len(send.Data)+frameOverhead, 0
	i := slices.IndexFunc(q.shares, func(s share) bool { return s.origin == send.Origin })
	if i >= 0 {
		used = q.shares[i].bytes
	}
	room := MaxOwnBytes - used
	if !send.Origin.IsZero() {
		room = min(MaxRelayedBytes-used, maxQueueBytes-q.bytes)
	}
	if len(send.Data) > step.MaxFrameBytes || size > room {
		return false
	}
	if i < 0 {
		i = len(q.shares)
		q.shares = slices.Grow(q.shares, 1)[:i+1]
		q.shares[i] = share{origin: send.Origin, frames: q.shares[i].frames[:0], served: q.served}
	}
	if q.bytes == 0 {
		q.moved = now
	}
	s := &q.shares[i]
	s.frames, s.bytes, q.bytes = append(s.frames, send.Data), s.bytes+size, q.bytes+size
	return true
}

// Pop takes the next frame from a queue that is not empty: the oldest of the origin
// that has been served least.
func (q *SendQueue) Pop(now time.Duration) []byte {
	s, last := &q.shares[0], &q.shares[len(q.shares)-1]
	for i := range q.shares {
		if other := &q.shares[i]; other.finish() < s.finish() {
			s = other
		}
	}
	data := s.frames[s.next]
	size := len(data) + frameOverhead
	s.frames[s.next], s.next, s.bytes, s.served = nil, s.next+1, s.bytes-size, s.finish()
	q.bytes, q.served, q.moved = q.bytes-size, s.served, now
	if 2*s.next >= len(s.frames) {
		s.frames, s.next = slices.Delete(s.frames, 0, s.next), 0
	}
	if s.bytes == 0 {
		*s, *last = *last, *s // its array stays beyond the end, for the next origin
		q.shares = q.shares[:len(q.shares)-1]
	}
	return data
}

// finish is what served will be once the share's next frame has left.
func (s *share) finish() int { return s.served + len(s.frames[s.next]) + frameOverhead }

// Bytes is what the waiting frames count for. It is zero only if there are none.
func (q *SendQueue) Bytes() int { return q.bytes }

// Congested reports whether the peer takes frames, but more slowly than they come.
func (q *SendQueue) Congested(now time.Duration) bool {
	return q.bytes > CongestedBytes && now-q.moved < stalledAfter
}
