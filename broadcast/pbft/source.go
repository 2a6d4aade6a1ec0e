package pbft

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// A source keeps up to eagerFlights requests under way however small they
	// are, and up to maxFlights if more waits than one can carry.
	eagerFlights = 2
	maxFlights   = 8
	// maxWaitingCalls and maxWaitingBytes bound what waits to be signed.
	maxWaitingCalls = 1 << 14
	maxWaitingBytes = 32 << 20
)

// The ways in which a Publish fails.
var (
	ErrBusy = fmt.Errorf("too many ordered messages are waiting: at most %d calls or %d MiB",
		maxWaitingCalls, maxWaitingBytes>>20)
	ErrSkipped = errors.New("this member fell behind its neighbors' retention and skipped part of the log: " +
		"the message may have committed there")
	ErrSuperseded = errors.New("the message did not commit, because this member's stream was closed: " +
		"check that no other daemon runs with its key, and send it again")
)

// source is the member's part as a client.
type source struct {
	// next is the ticket of the next request. Its seq is zero until a stream is chosen.
	next  ticket
	label []byte

	waiting               []publication
	waitingBytes, counted int
	// flights holds the signed requests that are not executed yet, in order.
	flights []*flight
	again   backoff
	// since is when the first flight began to wait. If late, the replicas have been shown it.
	since time.Duration
	late  bool
}

type publication struct {
	step.Publish
	id       step.CallID
	canceled bool
}

type flight struct {
	*request
	calls []publication
	// receipts is not nil while a large request lacks a quorum of them.
	receipts map[int][]byte
}

func (p publication) isLarge() bool { return p.Blob != step.Blob{} }

func (m *Machine) onPublish(id step.CallID, p step.Publish) {
	s := &m.source
	call := publication{Publish: p, id: id}
	var refusal error
	if m.halted() {
		refusal = ErrConflict
	} else if len(s.waiting) >= maxWaitingCalls || s.waitingBytes+len(p.Body) > maxWaitingBytes {
		refusal = ErrBusy
	}
	if refusal != nil {
		m.discard(call)
		m.out.Early.Fail(id, refusal)
		return
	}
	s.waiting = append(s.waiting, call)
	s.tally(call, 1)
	m.wake(m.now)
}

func (s *source) tally(p publication, sign int) {
	s.waitingBytes += sign * len(p.Body)
	s.counted += sign * p.Count
}

func (m *Machine) discard(p publication) {
	if p.isLarge() {
		m.out.ChangeBlob(step.BlobChange{Op: step.BlobDrop, Blob: p.Blob})
	}
}

// onCancel withdraws a message that is not signed yet. One that is may still commit.
func (m *Machine) onCancel(id step.CallID) {
	s := &m.source
	m.changes = slices.DeleteFunc(m.changes, func(c *changeCall) bool { return c.id == id })
	matches := func(p publication) bool { return p.id == id }
	if i := slices.IndexFunc(s.waiting, matches); i >= 0 {
		m.discard(s.waiting[i])
		s.tally(s.waiting[i], -1)
		s.waiting = slices.Delete(s.waiting, i, i+1)
	}
	for _, f := range s.flights {
		if i := slices.IndexFunc(f.calls, matches); i >= 0 {
			f.calls[i].canceled = true
		}
	}
}

// ready reports whether another request should be signed now. A large one goes
// alone, since replicas keep only the blob that is next in a source's order.
func (s *source) ready() bool {
	switch n := len(s.flights); {
	case len(s.waiting) == 0:
		return false
	case n == 0:
		return true
	case s.waiting[0].isLarge() || s.flights[0].large != nil:
		return false
	default:
		return n < eagerFlights || n < maxFlights && (s.waitingBytes >= payload.MaxBodyBytes || s.counted >= payload.MaxMessages)
	}
}

// submit signs what waits, and sends it to the primary.
func (m *Machine) submit() {
	s := &m.source
	for s.ready() {
		if s.next.seq == 0 {
			s.label = statement(nil, m.env.Boot, m.env.Rand.Uint64())
			s.next = ticket{m.env.Self, streamOf(m.env.Self, s.label, m.head.seq), m.head.seq, 1}
		}
		if len(s.flights) == 0 {
			s.since, s.late = m.now, false
			m.restart(&s.again)
		}
		f := m.sign(s.takeBatch())
		s.flights = append(s.flights, f)
		if f.large != nil {
			m.offerOwn(f)
		} else {
			m.send(f)
		}
	}
}

// takeBatch removes the calls that the next request carries. A blob's name
// depends on its stream, so an empty request opens the stream before a large one.
func (s *source) takeBatch() []publication {
	n := 0
	for size, count := 0, 0; n < len(s.waiting) && !s.waiting[n].isLarge(); n++ {
		size, count = size+len(s.waiting[n].Body), count+s.waiting[n].Count
		if n > 0 && (size > payload.MaxBodyBytes || count > payload.MaxMessages) {
			break
		}
	}
	if n == 0 && s.next.seq > 1 {
		n = 1
	}
	calls := slices.Clone(s.waiting[:n])
	clear(s.waiting[:n])
	s.waiting = s.waiting[n:]
	for _, call := range calls {
		s.tally(call, -1)
	}
	return calls
}

func (m *Machine) sign(calls []publication) *flight {
	s := &m.source
	r := &request{ticket: s.next, verified: true}
	s.next.seq++
	bodies := make([][]byte, len(calls))
	for i, call := range calls {
		bodies[i] = call.Body
		r.count += call.Count
	}
	if len(calls) == 1 {
		r.body = bodies[0]
	} else {
		r.body = slices.Concat(bodies...)
	}
	if len(calls) == 1 && calls[0].isLarge() {
		_, r.large, _ = payload.Check(r.body) // the caller of Publish has checked it
	}
	sum := sha256.Sum256(r.body)
	r.signed = &pbftpb.Request{
		Source: r.source[:], Label: s.label, Since: r.since, Seq: r.seq, BodyDigest: sum[:], Credential: m.env.Credential,
	}
	Sign(m.env.Identity, r.signed)
	return &flight{request: r, calls: calls}
}

// send gives a request to the primary, unless that has already proposed it.
func (m *Machine) send(f *flight) {
	if f.receipts != nil {
		return
	}
	m.poolRequest(f.request)
	if m.primary() != m.env.Self && m.tip.after.turn(f.ticket) != spent {
		m.sendRouted(&m.out.Early, f.routed(), m.primary())
	}
}

// resubmit shows an overdue request to every replica, which starts their timers.
func (m *Machine) resubmit() {
	s := &m.source
	if len(s.flights) == 0 || !m.due(&s.again) {
		return
	}
	first := s.flights[0]
	if first.receipts != nil {
		m.offer(first)
		return
	}
	m.poolRequest(first.request)
	m.sendRouted(&m.out.Early, first.routed(), m.replicas()...)
	for _, f := range s.flights[1:] {
		m.send(f)
	}
}

// greetPrimary gives a new primary a fresh start, and this member's requests.
func (m *Machine) greetPrimary() {
	m.pace.progressAt = m.now
	m.pool.restartClocks(m.now)
	m.restart(&m.source.again)
	for _, f := range m.source.flights {
		m.send(f)
	}
	m.wake(m.now)
}

// acknowledge answers the calls behind r, if it is this member's own.
func (m *Machine) acknowledge(r *request, position uint64) {
	s := &m.source
	if m.pool.queue(r.source) != nil && !m.leading() {
		m.answerLate(r.source)
	}
	if len(s.flights) == 0 || s.flights[0].ticket != r.ticket {
		return
	}
	index := 0
	for _, call := range s.flights[0].calls {
		if !call.canceled {
			m.out.Reply(call.id, step.Published{Stream: r.stream, Seq: r.seq, Index: index, Position: position + uint64(index)})
		}
		index += call.Count
	}
	s.flights = slices.Delete(s.flights, 0, 1)
	s.since, s.late = m.now, false
	m.restart(&s.again)
}

// reviewStream gives up a stream that the log has ruled out, and puts its
// messages back in line for a new one.
func (m *Machine) reviewStream() {
	s := &m.source
	first := s.next
	first.seq -= uint64(len(s.flights))
	if s.next.seq == 0 || m.head.after.turn(first) != spent {
		return
	}
	var calls []publication
	for _, f := range s.flights {
		if f.large != nil {
			m.fail(f, ErrSuperseded)
			continue
		}
		for _, call := range f.calls {
			if !call.canceled {
				calls = append(calls, call)
				s.tally(call, 1)
			}
		}
	}
	s.waiting, s.flights, s.next, s.late = append(calls, s.waiting...), nil, ticket{}, false
}

// abandonSkipped fails the requests that a jump may have passed over, since
// signing them again could deliver them twice.
func (m *Machine) abandonSkipped() {
	s := &m.source
	// If another stream holds the place and ours was never seen to open, then
	// the other is from before a wipe, and ours never did.
	c := m.head.after.cursor(m.env.Self)
	if len(s.flights) > 0 && s.flights[0].seq == 1 && c.seq > 0 && c.stream != s.next.stream {
		return
	}
	s.flights = slices.DeleteFunc(s.flights, func(f *flight) bool {
		skipped := m.head.after.turn(f.ticket) == spent
		if skipped {
			m.fail(f, ErrSkipped)
			s.late = false
		}
		return skipped
	})
}

func (m *Machine) fail(f *flight, err error) {
	for _, call := range f.calls {
		if !call.canceled {
			m.out.Fail(call.id, err)
		}
	}
}

// failCalls ends every call that waits.
func (m *Machine) failCalls(err error) {
	s := &m.source
	for _, f := range append(s.flights, &flight{calls: s.waiting}) {
		m.fail(f, err)
	}
	for _, call := range s.waiting {
		m.discard(call)
	}
	for _, call := range m.changes {
		m.out.Fail(call.id, err)
	}
	m.source, m.changes = source{}, nil
}
