// Package budget limits how fast a peer can make a machine work.
package budget

import (
	"time"

	"golang.org/x/time/rate"
)

// Budget is a token bucket on a machine's own clock.
type Budget struct{ limiter *rate.Limiter }

// New returns a full bucket of burst tokens, which refills at perSecond.
func New(perSecond, burst int) Budget {
	return Budget{rate.NewLimiter(rate.Limit(perSecond), burst)}
}

// Available reports whether any token is left.
func (b Budget) Available(now time.Duration) bool { return b.limiter.TokensAt(at(now)) > 0 }

// Spend takes n tokens, on credit if need be, and returns when the debt is paid.
func (b Budget) Spend(now time.Duration, n int) time.Duration {
	return now + b.limiter.ReserveN(at(now), min(n, b.limiter.Burst())).DelayFrom(at(now))
}

// Allow spends n tokens if any is left.
func (b Budget) Allow(now time.Duration, n int) bool {
	ok := b.Available(now)
	if ok {
		b.Spend(now, n)
	}
	return ok
}

func at(now time.Duration) time.Time { return time.Unix(0, int64(now)) }
