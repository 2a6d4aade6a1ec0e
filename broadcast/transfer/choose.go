package transfer

import (
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
)

// A source that had nothing to fetch may make up for so many turns.
const maxCredit = 16

// askSources asks, even beyond the window, for the chunks that only their source has shown.
// Everybody else waits for those.
func (a *asker) askSources(window int) {
	for _, s := range a.pulls {
		if !s.open || !s.pull.active || s.manifest == nil && (s.chunks[0].holders != 1 || s.chunks[0].asked > 0) {
			continue
		}
		p := a.peers[s.source]
		if p == nil {
			continue
		}
		for h := s.holdingOf(p); a.mayAsk(p, window/2); {
			index, ok := a.pick(s, h, 0)
			if !ok || s.chunks[index].holders > 1 {
				break
			}
			a.request(s, p, index)
		}
	}
}

func (a *asker) mayAsk(p *peer, most int) bool {
	return len(p.requests) < most && !p.isLate() && a.againAt.Reached(a.now, p.shunned.At)
}

// choice is a chunk that could be asked of a peer. The lowest cost is best.
type choice struct {
	swarm *swarm
	peer  *peer
	index int
	cost  time.Duration
}

// askNext makes one request, and reports whether it could. The sources take turns.
func (a *asker) askNext(usual time.Duration, window int) bool {
	var best choice
	earlier := map[member.ID]int{}
	for _, s := range a.overdueFirst() {
		asked := s.manifest == nil && s.chunks[0].asked > 0
		if !s.open || !s.pull.active || asked || best.swarm != nil && a.turns[s.source] > a.turns[best.swarm.source] {
			continue
		}
		earlier[s.source]++
		for _, h := range s.holdings {
			if !h.holds.exceeds(s.have) || !a.mayAsk(h.peer, window) {
				continue
			}
			c, ok := a.consider(s, h, earlier[s.source], usual)
			if ok && (best.swarm == nil || a.turns[s.source] < a.turns[best.swarm.source] || c.cost < best.cost) {
				best = c
			}
		}
	}
	if best.swarm != nil {
		a.request(best.swarm, best.peer, best.index)
	}
	return best.swarm != nil
}

// overdueFirst lists the pulls, with those that something waits for before the others.
func (a *asker) overdueFirst() []*swarm {
	pulls := make([]*swarm, 0, len(a.pulls))
	for _, overdue := range []bool{true, false} {
		for _, s := range a.pulls {
			if s.pull.overdue == overdue {
				pulls = append(pulls, s)
			}
		}
	}
	return pulls
}

// consider returns the best chunk to ask of a holding's peer, in the place-th pull of its source.
//
// The cost is mostly the wait in that peer's queue, so that the idle links get work. A chunk that
// few have costs less, since this member can then pass it on, and so does one of an early pull.
// A peer with a long queue is asked only if nobody else has turned up in as long.
func (a *asker) consider(s *swarm, h *holding, place int, usual time.Duration) (choice, bool) {
	p, chunkTime := h.peer, a.downlink.timeFor(payload.ChunkBytes)
	wait := max(p.took-lateFactor*usual, 0)
	if !s.pull.overdue {
		wait = max(wait, p.backlog-2*chunkTime)
	}
	index, ok := a.pick(s, h, wait)
	cost := p.backlog + max(p.took-2*usual, 0) + time.Duration(len(p.requests))*chunkTime
	cost += time.Duration(s.chunks[index].holders)*chunkTime/5 + time.Duration(place)*chunkTime/2
	if p.id == s.source {
		cost += 2 * chunkTime // its link is the one that cannot be spared
	}
	return choice{s, p, index, cost + time.Duration(a.env.Rand.Int64N(int64(chunkTime/4+1)))}, ok
}

// pick returns the rarest chunk that may be asked of the holding's peer. It must have been known for wait.
func (a *asker) pick(s *swarm, h *holding, wait time.Duration) (best int, found bool) {
	if !h.holds.exceeds(s.have) {
		return 0, false
	}
	start := a.env.Rand.IntN(len(s.chunks))
	for n := range s.chunks {
		i := (start + n) % len(s.chunks)
		c := &s.chunks[i]
		if !h.holds.has(i) || s.have.has(i) || c.asked > 0 || s.pull.reserved && s.pull.covers(i) {
			continue
		}
		if a.againAt.Reached(a.now, c.seenAt+wait) && (!found || c.holders < s.chunks[best].holders) {
			best, found = i, true
		}
	}
	return best, found
}
