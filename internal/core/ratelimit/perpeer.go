package ratelimit

import (
	"maps"
	"math"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// sweepEvery is how often a PerPeer forgets the buckets that are full again.
const sweepEvery = time.Second

// PerPeer gives each member a Limiter of its own, so that none can use up another's.
type PerPeer struct {
	rate     Rate
	maxPeers int
	buckets  map[member.ID]Limiter
	sweepAt  time.Duration
}

// PerPeer returns a table that tracks at most maxPeers members. While that many have spent
// tokens and not regained them, it has no tokens for any other member.
func (r Rate) PerPeer(maxPeers int) *PerPeer {
	return &PerPeer{rate: r, maxPeers: maxPeers, buckets: map[member.ID]Limiter{}}
}

// NewPerPeer returns a table for any number of members. Each has burst tokens, which refill at perSecond.
func NewPerPeer(perSecond, burst int) *PerPeer {
	return Rate{burst, perSecond, time.Second}.PerPeer(math.MaxInt)
}

// Of returns a member's bucket. Do not keep it beyond the step: the table forgets full ones.
func (p *PerPeer) Of(now time.Duration, id member.ID) Limiter {
	if now >= p.sweepAt {
		p.sweepAt = now + sweepEvery
		maps.DeleteFunc(p.buckets, func(_ member.ID, l Limiter) bool { return *l.fullAt <= now })
	}
	l, known := p.buckets[id]
	switch {
	case known:
	case len(p.buckets) < p.maxPeers:
		l = p.rate.Limiter()
		p.buckets[id] = l
	default:
		l = p.rate.Limiter()
		l.Spend(now, p.rate.Burst)
	}
	return l
}

// Allow spends n of a member's tokens if any part of one is left.
func (p *PerPeer) Allow(now time.Duration, id member.ID, n int) bool {
	return p.Of(now, id).Allow(now, n)
}

// Exhausted reports whether a member has spent all its tokens. It adds nobody to the table, so
// id may come from a message that has not been verified yet.
func (p *PerPeer) Exhausted(now time.Duration, id member.ID) bool {
	l, known := p.buckets[id]
	return known && !l.Available(now)
}
