package p2p

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/peerd/peerd/internal/member"
	"github.com/peerd/peerd/internal/step"
)

// Limits on one machine's frames waiting for one peer. What does not fit is
// dropped and counted: a peer that stalls must not stall this member, and the
// protocols recover lost frames.
const (
	maxOwnBytes     = 8 << 20
	maxRelayedBytes = 4 << 20 // for each origin
	// Nothing is relayed into a queue this long. Our own frames still have their share.
	maxQueueBytes = 16 << 20
	frameOverhead = 64

	// A queue above congestedBytes slows this member's own broadcasts, unless it
	// has not moved for stalledAfter.
	congestedBytes = 1 << 20
	stalledAfter   = 2 * time.Second

	// writeBytes is how much is gathered into one write.
	writeBytes = 256 << 10
)

// queue holds one machine's frames for one peer. A goroutine drains it while it
// has any.
type queue struct {
	mu       sync.Mutex
	sends    []step.Send
	byOrigin map[member.ID]int
	draining bool

	bytes, moved atomic.Int64

	// These belong to the draining goroutine.
	stream      network.Stream
	unsupported bool
}

// Send queues a machine's frame, and dials if there is no connection. It never blocks.
func (h *Host) Send(proto step.Proto, send step.Send) {
	if send.To.IsZero() {
		h.gossip.publish(send.Data)
		return
	}
	if send.To == h.config.Identity.ID() {
		return
	}
	l := h.linkTo(send.To)
	if l == nil {
		return
	}
	accepted, start := l.queues[proto].push(send)
	if !accepted {
		h.config.Count("frames_dropped", 1)
	}
	if start {
		go h.drainQueue(l, proto) // ends with the link, so Close need not wait for it
	}
}

func (q *queue) push(send step.Send) (accepted, start bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	size, room := len(send.Data)+frameOverhead, maxOwnBytes-q.byOrigin[send.Origin]
	if !send.Origin.IsZero() {
		room = min(maxRelayedBytes-q.byOrigin[send.Origin], maxQueueBytes-int(q.bytes.Load()))
	}
	if len(send.Data) > step.MaxFrameBytes || size > room {
		return false, false
	}
	if q.byOrigin == nil {
		q.byOrigin = map[member.ID]int{}
	}
	q.sends = append(q.sends, send)
	q.byOrigin[send.Origin] += size
	q.bytes.Add(int64(size))
	if start, q.draining = !q.draining, true; start {
		q.moved.Store(clock())
	}
	return true, start
}

// pop frames the head of the queue into buffer. It leaves buffer empty, and the
// queue idle, if there is nothing to send.
func (q *queue) pop(buffer []byte) []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := 0
	for ; n < len(q.sends) && len(buffer) < writeBytes; n++ {
		send := q.sends[n]
		buffer = appendFrame(buffer, send.Data)
		size := len(send.Data) + frameOverhead
		if q.byOrigin[send.Origin] -= size; q.byOrigin[send.Origin] == 0 {
			delete(q.byOrigin, send.Origin)
		}
		q.bytes.Add(-int64(size))
	}
	clear(q.sends[:n])
	if n == len(q.sends) {
		q.sends = q.sends[:0]
	} else {
		q.sends = q.sends[n:]
	}
	q.draining = n > 0
	q.moved.Store(clock())
	return buffer
}

var writeBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (h *Host) drainQueue(l *link, proto step.Proto) {
	q := &l.queues[proto]
	if q.stream == nil && !q.unsupported && !h.openStream(l, proto) {
		h.closeLink(l)
		return
	}
	buffer := writeBuffers.Get().(*[]byte)
	defer writeBuffers.Put(buffer)
	for {
		if *buffer = q.pop((*buffer)[:0]); len(*buffer) == 0 {
			return
		}
		if q.unsupported {
			continue
		}
		if _, err := q.stream.Write(*buffer); err != nil {
			h.closeLink(l)
			return
		}
		l.used.Store(clock())
		h.config.Count("bytes_sent", uint64(len(*buffer)))
	}
}

func (h *Host) openStream(l *link, proto step.Proto) bool {
	if !l.await() {
		return false
	}
	s, err := l.first.NewStream(l.ctx)
	if err != nil {
		return false
	}
	if err = multistream.SelectProtoOrFail(protocolID(proto), s); err != nil {
		_ = s.Reset()
		// A peer of another release may lack one machine and still share the rest.
		l.queues[proto].unsupported = errors.Is(err, multistream.ErrNotSupported[protocol.ID]{})
		return l.queues[proto].unsupported
	}
	l.queues[proto].stream = s
	return true
}

// Congested counts the neighbors that take a machine's frames more slowly than
// they are queued, leaving out those that take none at all.
func (h *Host) Congested(proto step.Proto) (congested, neighbors int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id := range h.neighbors {
		if l := h.links[id]; l != nil && l.queues[proto].bytes.Load() > congestedBytes && since(&l.queues[proto].moved) < stalledAfter {
			congested++
		}
	}
	return congested, len(h.neighbors)
}

// drain waits, up to limit, until the open links have nothing queued.
func (h *Host) drain(limit time.Duration) {
	deadline := time.Now().Add(limit)
	for _, l := range h.allLinks() {
		for proto := range l.queues {
			for l.isUp() && l.queues[proto].busy() && time.Now().Before(deadline) {
				time.Sleep(time.Millisecond)
			}
		}
	}
}

func (q *queue) busy() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.draining
}
