package broadcast

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/slot"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/broadcastpb"
)

const (
	// grace is how long a stream must stand still before repair steps in, so
	// that it does not fetch what is on its way.
	grace        = 300 * time.Millisecond
	fetchTimeout = 2 * time.Second
)

// repairPause grows with each round in which every neighbor was asked in vain.
var repairPause = timer.Backoff{First: grace, Max: 4 * time.Second}

// want is a stream in which some neighbors are ahead of this member.
type want struct {
	id     step.Stream
	offers []*offer
	line   fetch.Line[*offer]
	// since is when the want arose, or the stream last moved.
	since time.Duration
	// at is when to fetch or, if a request is in flight, when to give up on the answer.
	at   time.Duration
	head uint64 // this member's, when at was set

	// last is the latest header of the stream that came with word of a gap, and link its first.
	last, link *slot.SignedHeader
	// linked says that the gap is confirmed, and waits for the stream that link names.
	linked bool
	inquiry

	// failures counts the fetches of this round that brought nothing, and rounds those before.
	failures, rounds int
	// turn is its place among its source's wants: see lineUp.
	turn int
}

func (w *want) pause() time.Duration { return repairPause.Wait(w.rounds) }

// settle ends the request for o, and reports whether one was in flight.
func (w *want) settle(o *offer) bool {
	asked := w.line.Settle(o)
	if asked {
		o.peer.fetches--
	}
	return asked
}

// repair fetches for every stream that has stood still behind a neighbor.
func (m *Machine) repair(now time.Duration, out *step.Output) {
	var due []*want
	for _, w := range m.wants {
		if w.at <= now {
			due = append(due, w)
		} else {
			m.upkeep.Set(max(w.at, now+upkeepEvery/4))
		}
	}
	lineUp(due)
	for _, w := range due {
		switch overdue, _ := w.line.Awaited(); {
		case w.settle(overdue):
			overdue.missed()
			overdue.peer.size.Took(fetchTimeout, fetchTimeout)
			m.failed(now, w, out)
		case w.linked && m.skipGone(now, w, out):
			m.wait(now, w, 0)
		case m.head(w.id) > w.head:
			m.wait(now, w, grace)
		default:
			m.fetch(now, w, out)
		}
	}
}

// lineUp sorts wants by how long they have been due, with the sources taking turns. So a
// source with a thousand streams is ahead of another's with only one of them. Those that
// may end in a gap come first, since they wait for one neighbor in particular.
func lineUp(wants []*want) {
	slices.SortFunc(wants, func(a, b *want) int {
		return cmp.Or(cmp.Compare(cmp.Or(a.begun, step.Never), cmp.Or(b.begun, step.Never)), cmp.Compare(a.at, b.at), bytes.Compare(a.id[:], b.id[:]))
	})
	type share struct {
		peer   *peer
		source member.ID
	}
	ahead := map[share]int{}
	for _, w := range wants {
		w.turn = math.MaxInt
		for _, o := range w.offers {
			w.turn = min(w.turn, ahead[share{o.peer, o.source}])
			ahead[share{o.peer, o.source}]++
		}
	}
	slices.SortStableFunc(wants, func(a, b *want) int { return cmp.Compare(a.turn, b.turn) })
}

func (m *Machine) wait(now time.Duration, w *want, pause time.Duration) {
	if m.head(w.id) > w.head {
		w.since = now
	}
	w.head, w.at = m.head(w.id), now+pause
	m.dropOffers(w, func(o *offer) bool { return o.head <= w.head || o.unmet >= maxUnmet })
	m.upkeep.Set(w.at)
}

func (m *Machine) fetch(now time.Duration, w *want, out *step.Output) {
	next := m.head(w.id) + 1
	var held *entry
	if s := m.streams[w.id]; s != nil {
		if held = s.entries[next]; held.underWay(now) {
			m.reviewBlocked(now, s, w, out)
			m.wait(now, w, grace)
			return
		}
	}
	// To hear again that the batch is gone is no use while one that may have it is busy.
	awaited := slices.ContainsFunc(w.offers, func(o *offer) bool { return o.peer.fetches >= fetchesPerPeer && w.mayServe(o, next-1) })
	o, ok := w.line.AskNext(w.offers, func(o *offer) bool {
		return o.head >= next && o.peer.fetches < fetchesPerPeer && (!awaited || !o.saysGone(next-1))
	}, now+fetchTimeout)
	if !ok {
		// w.at stays as it is, so the want keeps its place: see lineUp.
		m.dropOffers(w, func(o *offer) bool { return o.head < next })
		m.upkeep.Set(now + upkeepEvery)
		return
	}
	w.head, w.at = next-1, now+fetchTimeout
	o.peer.fetches++
	// After a failure it asks for the bodies too: a header alone may have found no room.
	ask := &broadcastpb.Fetch{Stream: w.id[:], Seq: next, Bare: w.failures+w.rounds == 0 && (held == nil || held.awaitsBody())}
	if o.askedAt = now; m.pacer.Limited() {
		ask.Bytes = uint32(o.peer.size.Bytes())
	}
	out.Early.Send(o.peer.id, wire.Encode(&broadcastpb.Frame{Fetch: ask}))
	m.upkeep.Set(w.at)
}

func (m *Machine) takeServed(now time.Duration, p *peer, served *broadcastpb.Served, out *step.Output) {
	if len(served.Stream) != len(step.Stream{}) || len(served.Batches) > batchesPerFetch {
		return
	}
	w := m.wants[step.Stream(served.Stream)]
	o := w.offerOf(p)
	if o == nil || o.askedAt == 0 {
		return
	}
	took := now - o.askedAt
	if o.askedAt = 0; !w.settle(o) { // it is late, as over a slow link, but its batches are as good
		m.takeFetched(now, p, w.id, served.Batches, out)
		return
	}
	p.size.Took(took, fetchTimeout)
	if !o.saysGone(m.head(w.id)) {
		o.goneSince = now
	}
	if o.first, o.forgotten = 0, served.Unknown; o.forgotten && !o.implied {
		o.unmet = maxUnmet
	}
	m.upkeep.Set(now + upkeepEvery/4) // for those that wait for this neighbor
	sample := served.Gone.GetLast()
	if len(served.Batches) > 0 {
		sample = served.Batches[0]
	}
	if c := slot.Parse(sample); c != nil && c.Stream == w.id && m.refuses(c) {
		m.refuse(w)
		return
	}
	if gone := served.Gone; gone != nil {
		m.takeGone(now, w, o, gone)
	}
	m.takeFetched(now, p, w.id, served.Batches, out)
	s := m.streams[w.id]
	if s != nil && (s.head > w.head || s.entries[s.head+1].underWay(now)) {
		o.unmet, p.unmet, w.failures, w.rounds, w.inquiry = 0, 0, 0, 0, inquiry{}
		m.wait(now, w, 0)
		return
	}
	if !o.saysGone(w.head) { // word of a gap is an answer, and must stay until there is enough
		o.missed()
	}
	m.failed(now, w, out)
}

func (m *Machine) takeFetched(now time.Duration, p *peer, id step.Stream, batches []*broadcastpb.Batch, out *step.Output) {
	for _, batch := range batches {
		if c := slot.Parse(batch); c == nil || c.Stream != id || p.mutedUntil > now {
			break
		}
		m.takeBatch(now, arrival{batch: batch, from: p.id, fetched: true}, out)
	}
}

// failed follows a fetch that brought nothing.
func (m *Machine) failed(now time.Duration, w *want, out *step.Output) {
	w.noteFailed()
	if w.failures++; w.failures < len(w.offers) {
		m.wait(now, w, 0)
		return
	}
	w.failures, w.rounds = 0, w.rounds+1
	if m.skipGone(now, w, out) {
		w.rounds = 0
	}
	m.wait(now, w, w.pause())
}
