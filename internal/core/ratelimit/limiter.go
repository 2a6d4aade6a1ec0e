// Package ratelimit limits how fast a peer can make a machine work.
package ratelimit

import (
	"time"

	"golang.org/x/time/rate"
)

// Limiter is a token bucket on a machine's own clock.
type Limiter struct{ limiter *rate.Limiter }

// New returns a full bucket of burst tokens, which refills at perSecond.
func New(perSecond, burst int) Limiter {
	return Limiter{rate.NewLimiter(rate.Limit(perSecond), burst)}
}

// Available reports whether any token is left.
func (b Limiter) Available(now time.Duration) bool { return b.limiter.TokensAt(at(now)) > 0 }

// Spend takes n tokens, on credit if need be, and returns when the debt is paid.
func (b Limiter) Spend(now time.Duration, n int) time.Duration {
	return now + b.limiter.ReserveN(at(now), min(n, b.limiter.Burst())).DelayFrom(at(now))
}

// Allow spends n tokens if any is left.
func (b Limiter) Allow(now time.Duration, n int) bool {
	ok := b.Available(now)
	if ok {
		b.Spend(now, n)
	}
	return ok
}

func at(now time.Duration) time.Time { return time.Unix(0, int64(now)) }
