package ratelimit

import (
	"maps"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// sweepEvery is how often a PerPeer forgets the budgets that are full again.
const sweepEvery = time.Minute

// PerPeer gives each member a Limiter of its own, so that none can use up another's.
type PerPeer struct {
	perSecond, burst int
	budgets          map[member.ID]Limiter
	sweepAt          time.Duration
}

// NewPerPeer returns budgets of burst tokens, which refill at perSecond.
func NewPerPeer(perSecond, burst int) *PerPeer {
	return &PerPeer{perSecond: perSecond, burst: burst, budgets: map[member.ID]Limiter{}}
}

// Of returns a member's budget.
func (p *PerPeer) Of(now time.Duration, id member.ID) Limiter {
	if now >= p.sweepAt {
		p.sweepAt = now + sweepEvery
		maps.DeleteFunc(p.budgets, func(_ member.ID, b Limiter) bool { return b.limiter.TokensAt(at(now)) >= float64(p.burst) })
	}
	b, known := p.budgets[id]
	if !known {
		b = New(p.perSecond, p.burst)
		p.budgets[id] = b
	}
	return b
}

// Allow spends n of a member's tokens if any is left.
func (p *PerPeer) Allow(now time.Duration, id member.ID, n int) bool {
	return p.Of(now, id).Allow(now, n)
}
