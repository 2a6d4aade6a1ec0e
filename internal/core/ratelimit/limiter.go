// Package ratelimit limits how fast a peer can make a machine work. It has one token bucket,
// and one table that gives each member a bucket of its own.
//
// Times are a machine's own, counted from the member's start. Nothing here reads a clock or
// locks, and the arithmetic is in integers, so a seeded run is the same on every processor.
package ratelimit

import "time"

// Rate describes a bucket that holds Burst tokens, and gains so many Tokens in each Per.
type Rate struct {
	Burst, Tokens int
	Per           time.Duration
}

// refill is how long the bucket takes to gain n tokens.
func (r Rate) refill(n int) time.Duration {
	return r.Per * time.Duration(n) / time.Duration(r.Tokens)
}

// Limiter is a token bucket. Its copies share the tokens.
//
// Work of varying size uses Allow, which needs only a part of a token and may leave the bucket
// in debt. So a large request is served and paid for afterwards, and never starves. Events that
// are counted one by one use Take, which needs a whole token.
type Limiter struct {
	rate Rate
	// fullAt is when the bucket will be full again, if nothing more is spent.
	fullAt *time.Duration
}

// Limiter returns a full bucket.
func (r Rate) Limiter() Limiter { return Limiter{r, new(time.Duration)} }

// New returns a full bucket of burst tokens, which refills at perSecond.
func New(perSecond, burst int) Limiter { return Rate{burst, perSecond, time.Second}.Limiter() }

// emptyUntil is when the bucket's debt is paid.
func (l Limiter) emptyUntil() time.Duration { return *l.fullAt - l.rate.refill(l.rate.Burst) }

// Available reports whether any part of a token is left.
func (l Limiter) Available(now time.Duration) bool { return now > l.emptyUntil() }

// Spend takes n tokens, but at most a burst, on credit if need be. It returns when the debt is paid.
func (l Limiter) Spend(now time.Duration, n int) time.Duration {
	*l.fullAt = max(*l.fullAt, now) + l.rate.refill(min(n, l.rate.Burst))
	return max(now, l.emptyUntil())
}

// Allow spends n tokens if any part of one is left.
func (l Limiter) Allow(now time.Duration, n int) bool {
	ok := l.Available(now)
	if ok {
		l.Spend(now, n)
	}
	return ok
}

// Next is the earliest time at which Take succeeds.
func (l Limiter) Next() time.Duration { return l.emptyUntil() + l.rate.refill(1) }

// Take spends one token if a whole one is left.
func (l Limiter) Take(now time.Duration) bool { return now >= l.Next() && l.Allow(now, 1) }
