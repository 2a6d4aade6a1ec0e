package pbft

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/peerd/peerd/broadcast/pbft/internal/chain"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/pbftpb"
)

const (
	// maxPoolBytes bounds the pool. Requests that are not ready may fill half.
	maxPoolBytes = 64 << 20
	// pooledOverhead is what a request is charged besides its body.
	pooledOverhead = 8 << 10
	// Detached requests have taken a while to spread, and each block costs every member a round of
	// votes. So a block of nothing else waits until gatherTime after the last one.
	gatherTime = 100 * time.Millisecond
	// poolLife is how long a source's requests are kept while none is ready.
	poolLife = 30 * time.Second
)

// pool holds what a replica has been asked to order, until it is executed. The
// primary proposes from it, and the others time the primary by it.
type pool struct {
	*chain.Context
	queues []*queue
	bytes  int
	// pickedAt is when the primary last took a block from it.
	pickedAt time.Duration

	change      *pbftpb.Change
	changeClock clock
}

// queue holds as many requests of one source as that may have in flight.
type queue struct {
	source   member.ID
	requests []*chain.Request
	// first is the request that is ready, or nil.
	first *chain.Request
	// The clock restarts whenever the source is served, as it was at the height
	// used. Otherwise a source could frame the primary with two rival streams.
	used uint64
	clock
	// Detached requests wait side by side, so for them the clock does not start anew with each.
	// The first has waited since runSince, and those before it since then held runBytes.
	runSince time.Duration
	runBytes int
	// forwardedAt is when its requests were last forwarded to the primary.
	forwardedAt time.Duration
}

// clock times the wait for something that the primary should order.
type clock struct {
	since   time.Duration
	forward timer.Retry
}

func (p *pool) onSubmission(id chain.RequestID, pb *pbftpb.Submission) {
	if !p.wants(id) {
		return
	}
	if r := chain.ParseRequest(pb.Request, pb.Body); r != nil && p.Admitted(r) && p.Orderable(r) {
		p.add(r)
	}
}

func (p *pool) wants(t chain.RequestID) bool {
	if !p.IsReplica() || p.Readiness(t) == chain.Stale {
		return false
	}
	q := p.queue(t.Source)
	return q == nil || !slices.ContainsFunc(q.requests, func(r *chain.Request) bool { return r.RequestID == t })
}

func (p *pool) queue(source member.ID) *queue {
	for _, q := range p.queues {
		if q.source == source {
			return q
		}
	}
	return nil
}

// setFirst restarts the clock for the request that is ready now, which may be nil.
func (q *queue) setFirst(now time.Duration, r *chain.Request) {
	switch before := q.first; {
	case before == nil || r == nil || r.Stream != before.Stream || r.Seq <= before.Seq:
		q.runSince, q.runBytes = now, 0
	case r.Pooled > q.runSince:
		q.runSince, q.runBytes = r.Pooled, 0
	default:
		q.runBytes += int(r.Seq-before.Seq) * len(before.Body)
	}
	q.first, q.clock = r, clock{since: now}
}

func isWhole(r *chain.Request) bool { return !r.Detached }

// whole counts the requests that came with their bodies.
func (q *queue) whole() (n int) {
	for _, r := range q.requests {
		if isWhole(r) {
			n++
		}
	}
	return n
}

// find returns the request with the named body, or nil.
func (p *pool) find(name step.Detached) *chain.Request {
	for _, q := range p.queues {
		if i := slices.IndexFunc(q.requests, func(r *chain.Request) bool { return r.BodyName() == name }); i >= 0 {
			return q.requests[i]
		}
	}
	return nil
}

// add takes an orderable request, if there is room. Its source repeats one that is turned away.
func (p *pool) add(r *chain.Request) {
	ready := p.Readiness(r.RequestID) == chain.Ready
	if !p.wants(r.RequestID) || p.bytes >= maxPoolBytes || !ready && p.bytes >= maxPoolBytes/2 {
		return
	}
	q := p.queue(r.Source)
	if q == nil {
		q = &queue{source: r.Source, used: p.Head.After.Cursor(r.Source).Used, clock: clock{since: p.Now}}
		p.queues = append(p.queues, q)
	}
	if len(q.requests) >= maxDetachedInFlight || !r.Detached && q.whole() >= maxInFlight {
		if !ready || q.first != nil {
			return
		}
		last := q.requests[len(q.requests)-1]
		p.remove(q, func(r *chain.Request) bool { return r == last })
	}
	r.Pooled, q.requests = p.Now, append(q.requests, r)
	p.bytes += len(r.Body) + pooledOverhead
	if ready && q.first == nil {
		q.setFirst(p.Now, r)
	}
	p.Wake()
}

func (p *pool) addChange(c *pbftpb.Change) {
	if p.IsReplica() && p.change == nil && checkChange(p.Context, c) == nil {
		p.change, p.changeClock = c, clock{since: p.Now}
		p.Wake()
	}
}

func (p *pool) remove(q *queue, unwanted func(*chain.Request) bool) {
	q.requests = slices.DeleteFunc(q.requests, func(r *chain.Request) bool {
		drop := unwanted(r)
		if drop {
			p.bytes -= len(r.Body) + pooledOverhead
		}
		return drop
	})
}

func (q *queue) readyIn(s *chain.State) *chain.Request {
	for _, r := range q.requests {
		if s.Readiness(r.RequestID) == chain.Ready {
			return r
		}
	}
	return nil
}

// tidy drops what can no longer be ordered, and finds each source's request that is ready now.
func (p *pool) tidy() {
	p.queues = slices.DeleteFunc(p.queues, func(q *queue) bool {
		p.remove(q, func(r *chain.Request) bool {
			return !p.IsReplica() || p.Readiness(r.RequestID) == chain.Stale || !p.Admitted(r)
		})
		first, used := q.readyIn(p.Head.After), p.Head.After.Cursor(q.source).Used
		if first != q.first || used != q.used {
			q.used = used
			q.setFirst(p.Now, first)
		}
		return len(q.requests) == 0
	})
}

func (p *pool) expire() {
	p.queues = slices.DeleteFunc(p.queues, func(q *queue) bool {
		expired := q.first == nil && p.Reached(q.since+poolLife)
		if expired {
			p.remove(q, func(*chain.Request) bool { return true })
		}
		return expired
	})
}

// endEpoch drops what held only for the old replicas: the change, and the large requests,
// whose payloads the new ones have yet to acknowledge.
func (p *pool) endEpoch() {
	p.change = nil
	for _, q := range p.queues {
		p.remove(q, func(r *chain.Request) bool { return r.Large != nil })
	}
}

func (p *pool) restartClocks() {
	p.changeClock = clock{since: p.Now}
	for _, q := range p.queues {
		q.clock, q.runSince, q.runBytes, q.forwardedAt = clock{since: p.Now}, p.Now, 0, 0
	}
}

// pick implements consensus.Host.Pick.
func (p *pool) pick(parent *chain.State, bulkOnly bool) (*chain.State, []*chain.Request, *pbftpb.Change) {
	if len(p.queues) == 0 && p.change == nil {
		return nil, nil, nil
	}
	draft := parent.Draft()
	requests, size := p.fill(draft)
	if p.change == nil && (len(requests) == 0 || bulkOnly && size < chain.MaxBlockBytes/2) {
		return nil, nil, nil
	}
	if p.change == nil && size < chain.MaxBlockBytes/2 && !slices.ContainsFunc(requests, isWhole) && !p.Reached(p.pickedAt+gatherTime) {
		return nil, nil, nil
	}
	p.pickedAt = p.Now
	return draft, requests, p.change
}

// fill takes a block's worth of requests into draft. Sources take turns, and the one that
// was served longest ago goes first.
func (p *pool) fill(draft *chain.State) (requests []*chain.Request, size int) {
	slices.SortStableFunc(p.queues, func(a, b *queue) int {
		return cmp.Compare(draft.Cursor(a.source).Used, draft.Cursor(b.source).Used)
	})
	headerSize := 1 << 10 // for the header's other fields
	for more := true; more; {
		more = false
		for _, q := range p.queues {
			r := q.readyIn(draft)
			if r == nil {
				continue
			}
			headerSize += proto.Size(r.Signed) + 4
			if len(requests) == chain.MaxBlockRequests || headerSize > chain.MaxHeaderBytes || size+len(r.Body) > chain.MaxBlockBytes {
				return requests, chain.MaxBlockBytes
			}
			draft.Take(r)
			requests, size, more = append(requests, r), size+len(r.Body), true
		}
	}
	return requests, size
}
