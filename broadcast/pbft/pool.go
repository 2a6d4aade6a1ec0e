package pbft

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// maxPoolBytes bounds the pool. Requests that are not due may fill half.
	maxPoolBytes = 64 << 20
	// pooledOverhead is what a request is charged besides its body.
	pooledOverhead = 8 << 10
	// poolPatience is how long a source's requests are kept while none is due.
	poolPatience = 30 * time.Second
)

// pool holds what a replica has been asked to order, until it is executed. The
// primary proposes from it, and the others time the primary by it.
type pool struct {
	queues []*queue
	bytes  int

	change      *pbftpb.Change
	changeClock clock
}

// queue holds up to maxFlights requests of one source.
type queue struct {
	source   member.ID
	requests []*request
	// first is the request that is due, or nil.
	first *request
	// The clock restarts whenever the source is served, as it was at the height
	// used. Otherwise a source could frame the primary with two rival streams.
	used uint64
	clock
}

// clock times the wait for something that the primary should order.
type clock struct {
	since   time.Duration
	forward backoff
}

func (m *Machine) onSubmission(from member.ID, pb *pbftpb.Submission) {
	t, ok := ticketOf(pb.GetRequest())
	if ok && from == t.source && m.head.after.turn(t) == spent {
		m.answerLate(from)
	}
	if !ok || !m.wantsRequest(t) {
		return
	}
	if r := parseRequest(pb.Request, pb.Body); r != nil && m.admitted(r) && m.orderable(r) {
		m.poolRequest(r)
	}
}

func (m *Machine) wantsRequest(t ticket) bool {
	if !m.isReplica() || m.head.after.turn(t) == spent {
		return false
	}
	q := m.pool.queue(t.source)
	return q == nil || !slices.ContainsFunc(q.requests, func(r *request) bool { return r.ticket == t })
}

func (p *pool) queue(source member.ID) *queue {
	for _, q := range p.queues {
		if q.source == source {
			return q
		}
	}
	return nil
}

// poolRequest adds an orderable request, if there is room. Its source repeats
// one that is turned away.
func (m *Machine) poolRequest(r *request) {
	p := &m.pool
	isDue := m.head.after.turn(r.ticket) == due
	if !m.wantsRequest(r.ticket) || p.bytes >= maxPoolBytes || !isDue && p.bytes >= maxPoolBytes/2 {
		return
	}
	q := p.queue(r.source)
	if q == nil {
		q = &queue{source: r.source, used: m.head.after.cursor(r.source).used, clock: clock{since: m.now}}
		p.queues = append(p.queues, q)
	}
	if len(q.requests) == maxFlights {
		if !isDue || q.first != nil {
			return
		}
		last := q.requests[maxFlights-1]
		p.remove(q, func(r *request) bool { return r == last })
	}
	q.requests = append(q.requests, r)
	p.bytes += len(r.body) + pooledOverhead
	if isDue && q.first == nil {
		q.first, q.clock = r, clock{since: m.now}
	}
	m.wake(m.now)
}

func (m *Machine) poolChange(c *pbftpb.Change) {
	if m.isReplica() && m.pool.change == nil && m.checkChange(c) == nil {
		m.pool.change, m.pool.changeClock = c, clock{since: m.now}
		m.wake(m.now)
	}
}

func (p *pool) remove(q *queue, unwanted func(*request) bool) {
	q.requests = slices.DeleteFunc(q.requests, func(r *request) bool {
		drop := unwanted(r)
		if drop {
			p.bytes -= len(r.body) + pooledOverhead
		}
		return drop
	})
}

func (q *queue) dueIn(s *state) *request {
	for _, r := range q.requests {
		if s.turn(r.ticket) == due {
			return r
		}
	}
	return nil
}

// tidyPool drops what can no longer be ordered, and finds what is due now.
func (m *Machine) tidyPool() {
	m.pool.queues = slices.DeleteFunc(m.pool.queues, func(q *queue) bool {
		m.pool.remove(q, func(r *request) bool {
			return !m.isReplica() || m.head.after.turn(r.ticket) == spent || !m.admitted(r)
		})
		first, used := q.dueIn(m.head.after), m.head.after.cursor(q.source).used
		if first != q.first || used != q.used {
			q.first, q.used, q.clock = first, used, clock{since: m.now}
		}
		return len(q.requests) == 0
	})
}

func (m *Machine) expirePool() {
	m.pool.queues = slices.DeleteFunc(m.pool.queues, func(q *queue) bool {
		expired := q.first == nil && m.reached(q.since+poolPatience)
		if expired {
			m.pool.remove(q, func(*request) bool { return true })
		}
		return expired
	})
}

// endEpoch drops what held only for the old replicas: the change, and receipts.
func (p *pool) endEpoch() {
	p.change = nil
	for _, q := range p.queues {
		p.remove(q, func(r *request) bool { return r.large != nil })
	}
}

func (p *pool) restartClocks(now time.Duration) {
	p.changeClock = clock{since: now}
	for _, q := range p.queues {
		q.clock = clock{since: now}
	}
}

// pick takes a block's worth of requests into draft. Sources take turns, the
// one that has waited longest first.
func (p *pool) pick(draft *state) (requests []*request, size int) {
	slices.SortStableFunc(p.queues, func(a, b *queue) int {
		return cmp.Compare(draft.cursor(a.source).used, draft.cursor(b.source).used)
	})
	headerSize := 1 << 10 // for the header's other fields
	for more := true; more; {
		more = false
		for _, q := range p.queues {
			r := q.dueIn(draft)
			if r == nil {
				continue
			}
			headerSize += proto.Size(r.signed) + 4
			if len(requests) == maxBlockRequests || headerSize > maxHeaderBytes || size+len(r.body) > maxBlockBytes {
				return requests, maxBlockBytes
			}
			draft.take(r)
			requests, size, more = append(requests, r), size+len(r.body), true
		}
	}
	return requests, size
}
