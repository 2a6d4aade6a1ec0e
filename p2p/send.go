package p2p

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/peerd/peerd/internal/core/flow"
	"github.com/peerd/peerd/internal/core/step"
)

// So much is gathered into one write. The receiver gets none of a write until it has all, and
// other streams wait behind it, so across a link it is less.
const (
	localWriteBytes  = 256 << 10
	remoteWriteBytes = 4 << 10
)

// queue holds one machine's frames for one peer. From the first frame on, it has a
// goroutine that drains it.
type queue struct {
	mu       sync.Mutex
	frames   flow.SendQueue
	draining bool
	wake     chan struct{}
	// bytes is a copy of frames.Bytes that can be read without the lock.
	bytes atomic.Int64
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
	if !q.frames.Push(uptime(), send) {
		return false, false
	}
	if start = q.wake == nil; start {
		q.wake = make(chan struct{}, 1)
	}
	q.bytes.Store(int64(q.frames.Bytes()))
	if !q.draining {
		q.draining = true
		select {
		case q.wake <- struct{}{}:
		default:
		}
	}
	return true, start
}

// pop frames the head of the queue into buffer. It leaves buffer empty, and the
// queue idle, if there is nothing to send.
func (q *queue) pop(frames framing, buffer []byte, enough int) []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.draining = q.frames.Bytes() > 0
	for now := uptime(); q.frames.Bytes() > 0 && len(buffer) < enough; {
		buffer = frames.append(buffer, q.frames.Pop(now))
	}
	q.bytes.Store(int64(q.frames.Bytes()))
	return buffer
}

var writeBuffers = sync.Pool{New: func() any { return new([]byte) }}

func (h *Host) drainQueue(l *link, proto step.Proto) {
	defer h.closeLink(l)
	var stream io.Writer
	stream, id, err := l.openStream(l.ctx, protocolsOf(proto))
	// A peer of another release may lack one machine and still share the rest.
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		stream, err = io.Discard, nil
	}
	for q, frames := &l.queues[proto], newFraming(id); err == nil; {
		select {
		case <-q.wake:
			err = h.write(l, q, frames, stream)
		case <-l.ctx.Done():
			return
		}
	}
}

// write sends frames until the queue is empty.
func (h *Host) write(l *link, q *queue, frames framing, stream io.Writer) error {
	buffer := writeBuffers.Get().(*[]byte)
	defer writeBuffers.Put(buffer)
	enough := remoteWriteBytes
	if l.local {
		enough = localWriteBytes
	}
	for {
		if *buffer = q.pop(frames, (*buffer)[:0], enough); len(*buffer) == 0 {
			return nil
		}
		if _, err := stream.Write(*buffer); err != nil {
			return err
		}
		l.used.Store(clock())
		h.config.Count("bytes_sent", uint64(len(*buffer)))
	}
}

// Congested counts the neighbors that take a machine's frames more slowly than
// they are queued, leaving out those that take none at all.
func (h *Host) Congested(proto step.Proto) (congested, neighbors int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id := range h.neighbors {
		if l := h.links[id]; l != nil && l.queues[proto].congested() {
			congested++
		}
	}
	return congested, len(h.neighbors)
}

func (q *queue) congested() bool {
	if q.bytes.Load() <= flow.CongestedBytes {
		return false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.frames.Congested(uptime())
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
