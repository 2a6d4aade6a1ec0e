package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// frameOverhead is roughly what TCP, TLS and the multiplexer add to a frame.
const frameOverhead = 80

// uplink is a host's way out. The streams that have frames waiting take turns, a frame
// at a time. A link carries its next frame only once the far host has taken in the
// last, so a busy receiver slows its senders, as it does over TCP.
type uplink struct {
	turns []turn
	// freeAt is when the last frame has left, and wakeAt the next call of pump, or zero.
	freeAt, wakeAt time.Duration
	// takenAt is when the host has taken in all that is on its way to it.
	takenAt time.Duration
}

type turn struct {
	link  *link
	proto step.Proto
}

func (m *Member) enqueue(l *link, p step.Proto, send step.Send) {
	now := m.world.now
	if m.Bandwidth == 0 && l.to.Bandwidth == 0 && l.streams[p].queue.Bytes() == 0 {
		m.carry(l, p, send.Data, now)
		return
	}
	queue := &l.streams[p].queue
	idle := queue.Bytes() == 0
	if !queue.Push(now, send) {
		m.Counters["frames_dropped"]++
	} else if idle {
		m.run.uplink.turns = append(m.run.uplink.turns, turn{l, p})
		m.pump()
	}
}

// pump sends the next frame if its time has come, and otherwise waits for that.
func (m *Member) pump() {
	now, u := m.world.now, &m.run.uplink
	for len(u.turns) > 0 {
		i := slices.IndexFunc(u.turns, func(t turn) bool { return t.link.freeAt <= now })
		if i < 0 || u.freeAt > now {
			m.pumpLater()
			return
		}
		t := u.turns[i]
		l, queue := t.link, &t.link.streams[t.proto].queue
		if u.turns = slices.Delete(u.turns, i, i+1); m.run.links[l.to] != l {
			continue // the connection has closed, and its frames are lost
		}
		data := queue.Pop(now)
		if queue.Bytes() > 0 {
			u.turns = append(u.turns, t)
		}
		far := &l.remote.uplink
		u.freeAt, far.takenAt = now+m.timeFor(data), max(far.takenAt, now)+l.to.timeFor(data)
		l.freeAt = max(u.freeAt, far.takenAt)
		m.carry(l, t.proto, data, l.freeAt)
	}
}

func (m *Member) pumpLater() {
	u := &m.run.uplink
	first := slices.MinFunc(u.turns, func(a, b turn) int { return cmp.Compare(a.link.freeAt, b.link.freeAt) })
	at := max(u.freeAt, first.link.freeAt)
	if u.wakeAt != 0 && u.wakeAt <= at {
		return
	}
	u.wakeAt = at
	m.later(at-m.world.now, func() {
		if u.wakeAt == at {
			u.wakeAt = 0
			m.pump()
		}
	})
}

func (m *Member) timeFor(frame []byte) time.Duration {
	if m.Bandwidth == 0 {
		return 0
	}
	return time.Duration(len(frame)+frameOverhead) * time.Second / time.Duration(m.Bandwidth)
}
