package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/fetch"
	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	maxPreferred = 32
	// A followed peer has its range to itself for the first trustedReviews of a pull, and only
	// while it sends leastPace chunks between two of them.
	trustedReviews = 3
	leastPace      = 4
	// demotion is how long a peer that was slow, or sent a wrong chunk, is held to that.
	demotion = time.Minute
)

// A followed peer that does not send its range within the timeout is replaced. The timeout
// doubles once every candidate has had a turn, so a slow network costs few repeated chunks.
var rangeTimeout = timer.Backoff{First: time.Second, Max: 8 * time.Second}

// follower asks one peer for a payload's chunks in order, without knowing what that peer has.
// The payload then streams down the tree of the source's routes, for one request a member.
type follower struct{ *shelf }

// following is a pull's standing request, if it has one.
type following struct {
	// from lists the members to follow first.
	from []member.ID
	line fetch.Line[*peer]
	// leader is asked for the chunks from next up to end.
	leader    *peer
	next, end int
	// reserved says that those are asked of nobody else.
	reserved bool
}

// covers reports whether the leader is asked for a chunk.
func (f *following) covers(index int) bool {
	return f.leader != nil && index >= f.next && index < f.end
}

func (f *following) prefer(ids []member.ID) {
	for _, id := range ids {
		if len(f.from) < maxPreferred && !slices.Contains(f.from, id) {
			f.from = append(f.from, id)
		}
	}
}

// candidates lists who may be followed, best first. In an open swarm those are only the peers
// that cannot say what they hold.
func (w *follower) candidates(s *swarm) []*peer {
	var first, last []*peer
	consider := func(p *peer) {
		switch {
		case s.open && !p.rangesOnly, slices.Contains(first, p), slices.Contains(last, p):
		case p.demoted > w.now:
			last = append(last, p)
		default:
			first = append(first, p)
		}
	}
	for _, id := range s.pull.from {
		consider(w.peer(id))
	}
	for _, p := range w.known {
		if p.neighbor {
			consider(p)
		}
	}
	return append(first, last...)
}

// followNext turns to the next candidate, and reports whether there is one.
func (w *follower) followNext(s *swarm) bool {
	f, candidates := &s.pull.following, w.candidates(s)
	if w.stop(s); len(candidates) == 0 {
		return false
	}
	if f.line.RoundOver(candidates) {
		f.line.NewRound()
	}
	f.leader, _ = f.line.AskNext(candidates, nil, step.Never)
	f.next, f.reserved = 0, !s.open
	w.askRange(s, false)
	return true
}

// askRange asks the leader for the first run of missing chunks.
func (w *follower) askRange(s *swarm, extend bool) {
	f := &s.pull.following
	for s.have.has(f.next) {
		f.next++
	}
	for f.end = f.next; f.end < min(f.next+rangeChunks, len(s.chunks)) && !s.have.has(f.end); {
		f.end++
	}
	f.line.Ask(f.leader, w.now+rangeTimeout.Wait(f.line.Rounds()))
	w.out.Early.Send(f.leader.id, wire.Encode(&transferpb.Frame{Blob: s.name[:], Index: uint32(f.next), End: uint32(f.end), Extend: extend}))
}

// arrived follows each chunk from the leader, and extends the range before it runs out.
func (w *follower) arrived(s *swarm, index int) {
	f := &s.pull.following
	f.next = max(f.next, index+1)
	switch {
	case f.end-f.next > rangeChunks/2:
	case f.end < len(s.chunks) && !s.have.has(f.end) && (!s.open || f.leader.rangesOnly):
		w.askRange(s, true)
	case f.next >= f.end:
		w.stop(s)
	}
}

// stop withdraws the request, if any of it is left.
func (w *follower) stop(s *swarm) {
	f := &s.pull.following
	if f.covers(f.next) {
		w.out.Early.Send(f.leader.id, wire.Encode(&transferpb.Frame{Blob: s.name[:]}))
	}
	f.line.Settle(f.leader)
	f.leader, f.reserved = nil, false
}

// review judges the leader by the chunks that have come since the last review.
func (w *follower) review(s *swarm, chunks int) {
	f := &s.pull.following
	if f.reserved && (chunks < leastPace || s.pull.reviews >= trustedReviews) {
		f.reserved = false
	}
	if _, deadline := f.line.Awaited(); len(s.pull.requests) == 0 && (f.leader == nil || deadline <= w.now) {
		w.followNext(s)
	}
}

// overtake ends a range of which a chunk is being asked of another peer.
func (w *follower) overtake(s *swarm) {
	s.pull.leader.demoted = w.now + demotion
	w.stop(s)
}

// lose has the pulls that follow p reviewed soon.
func (w *follower) lose(p *peer) {
	for _, s := range w.pulls {
		if f := &s.pull.following; f.leader == p {
			f.line.Settle(p)
			f.leader, f.reserved = nil, false
			w.reviewIn(s.pull, min(s.pull.reviewAt-w.now, retryPause))
		}
	}
}
