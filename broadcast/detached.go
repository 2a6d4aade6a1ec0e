package broadcast

import (
	"time"

	"github.com/peerd/peerd/internal/core/batch"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

// A loaded source sends only its batches' headers along the routes: see batch.Pacer. Members pull
// the bodies through Transfer, and from then on such a batch is like any other. If a body cannot
// be pulled, repair fetches the whole batch, so a source gains nothing by withholding one.

// relayed is the batch as it takes the routes.
func (e *entry) relayed(body []byte) *broadcastpb.Batch {
	if e.header.Detached {
		body = nil
	}
	return e.header.Batch(body)
}

// awaitsBody reports whether the batch's body is being pulled, and may still come that way.
func (e *entry) awaitsBody() bool { return e != nil && e.bodyPulled && e.starvedAt == 0 }

// pullBodies asks for the detached bodies of the next batches of s, as far as its source's share allows.
func (m *Machine) pullBodies(s *stream, out *step.Output) {
	head := s.head
	for seq := head + 1; seq <= min(s.tip, head+bodiesAhead) && s.source.bodyPulls < bodiesAhead; seq++ {
		if e := s.entries[seq]; e != nil && e.header.Detached && e.body == nil && !e.bodyPulled && e.starvedAt == 0 {
			e.bodyPulled, s.source.bodyPulls = true, s.source.bodyPulls+1
			m.bodyPulls[e.header.Body().Blob()] = e
			out.Early.Tell(step.Transfer, step.PullBody{
				Detached: e.header.Body(), Source: s.source.id, Notify: step.Broadcast, Overdue: e.bodyMark == 0 || s.tip > seq+batch.MaxUnspread,
			})
		}
	}
}

// endBodyPull follows a body that has come by another way, or is no longer wanted.
func (m *Machine) endBodyPull(s *stream, e *entry, out *step.Output) {
	if e.bodyPulled {
		out.Early.Tell(step.Transfer, step.Abandon{Blob: m.settleBodyPull(s, e)})
	}
}

func (m *Machine) settleBodyPull(s *stream, e *entry) step.Blob {
	name := e.header.Body().Blob()
	delete(m.bodyPulls, name)
	e.bodyPulled, e.starvedAt, s.source.bodyPulls = false, 0, s.source.bodyPulls-1
	return name
}

// unshareBody tells Transfer that this machine no longer holds the batch's body.
func (e *entry) unshareBody(out *step.Output) {
	if e.bodyShared {
		e.bodyShared = false
		out.Early.Tell(step.Transfer, step.Abandon{Blob: e.header.Body().Blob()})
	}
}

// starveBody lets repair fetch a batch whose turn came long ago, and whose body has not.
func (m *Machine) starveBody(now time.Duration, e *entry) {
	if s := m.streams[e.header.Stream]; e.header.Seq == s.head+1 && now-s.moved >= bodyTimeout {
		e.starvedAt = now
	}
}

func (m *Machine) takeBody(now time.Duration, note step.BodyPulled, out *step.Output) {
	e := m.bodyPulls[note.Blob()]
	if e == nil {
		return
	}
	s := m.streams[note.Stream]
	m.settleBodyPull(s, e)
	s.source.limiter.Spend(now, len(note.Body))
	if e.bodyShared = true; m.hold(now, e.header, note.Body, e.certificate, out) == nil {
		e.unshareBody(out)
		e.starvedAt = now // it is malformed, or there is no room: repair takes over
	}
	m.advance(now, s, out)
}
