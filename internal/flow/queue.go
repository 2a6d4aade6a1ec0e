// Package flow holds the rules of back-pressure: what may wait for a link, for a
// machine and for acceptance, and who waits or is dropped beyond that. The daemon and
// the simulator both follow them. Nothing here locks, blocks or reads a clock.
package flow

import (
	"time"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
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

// SendQueue holds one machine's frames for one peer. The zero value is empty.
type SendQueue struct {
	sends    []step.Send
	next     int
	byOrigin map[member.ID]int
	bytes    int
	moved    time.Duration
}

// Push queues a frame, and reports false if its origin's share is used up.
func (q *SendQueue) Push(now time.Duration, send step.Send) bool {
	size, room := len(send.Data)+frameOverhead, MaxOwnBytes-q.byOrigin[send.Origin]
	if !send.Origin.IsZero() {
		room = min(MaxRelayedBytes-q.byOrigin[send.Origin], maxQueueBytes-q.bytes)
	}
	if len(send.Data) > step.MaxFrameBytes || size > room {
		return false
	}
	if q.byOrigin == nil {
		q.byOrigin = map[member.ID]int{}
	}
	if q.bytes == 0 {
		q.moved = now
	}
	q.sends = append(q.sends, send)
	q.byOrigin[send.Origin] += size
	q.bytes += size
	return true
}

// Pop takes the oldest frame from a queue that is not empty.
func (q *SendQueue) Pop(now time.Duration) []byte {
	send := q.sends[q.next]
	q.sends[q.next] = step.Send{}
	if q.next++; 2*q.next >= len(q.sends) {
		kept := copy(q.sends, q.sends[q.next:])
		clear(q.sends[kept:])
		q.sends, q.next = q.sends[:kept], 0
	}
	size := len(send.Data) + frameOverhead
	if q.byOrigin[send.Origin] -= size; q.byOrigin[send.Origin] == 0 {
		delete(q.byOrigin, send.Origin)
	}
	q.bytes, q.moved = q.bytes-size, now
	return send.Data
}

// Bytes is what the waiting frames count for. It is zero only if there are none.
func (q *SendQueue) Bytes() int { return q.bytes }

// Congested reports whether the peer takes frames, but more slowly than they come.
func (q *SendQueue) Congested(now time.Duration) bool {
	return q.bytes > CongestedBytes && now-q.moved < stalledAfter
}
