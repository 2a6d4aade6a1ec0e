// Package quota limits rates on a machine's virtual time.
package quota

import (
	"maps"
	"time"

	"github.com/peerd/peerd/internal/core/member"
)

// MaxPeers is how many members a PerPeer tracks. While that many are in debt,
// it refuses the others.
const MaxPeers = 4096

// Rate allows Burst events at once, and one more each Every.
type Rate struct {
	Burst int
	Every time.Duration
}

// Bucket is the time by which the events so far are paid for. Its zero value is full.
type Bucket time.Duration

// Next is the earliest time at which Take succeeds.
func (b Bucket) Next(r Rate) time.Duration {
	return time.Duration(b) - time.Duration(r.Burst-1)*r.Every
}

// Take reports whether one more event is allowed, and if so counts it.
func (b *Bucket) Take(r Rate, now time.Duration) bool {
	if now < b.Next(r) {
		return false
	}
	*b = Bucket(max(time.Duration(*b), now) + r.Every)
	return true
}

// PerPeer keeps a Bucket for each member.
type PerPeer struct {
	rate    Rate
	buckets map[member.ID]Bucket
}

// NewPerPeer allows each member the given rate.
func NewPerPeer(r Rate) PerPeer { return PerPeer{r, map[member.ID]Bucket{}} }

// Take reports whether peer is allowed one more event, and if so counts it.
func (p PerPeer) Take(peer member.ID, now time.Duration) bool {
	b, known := p.buckets[peer]
	if !known && len(p.buckets) >= MaxPeers || !b.Take(p.rate, now) {
		return false
	}
	p.buckets[peer] = b
	return true
}

// Sweep forgets the members whose buckets are full again.
func (p PerPeer) Sweep(now time.Duration) {
	maps.DeleteFunc(p.buckets, func(_ member.ID, b Bucket) bool { return time.Duration(b) <= now })
}
