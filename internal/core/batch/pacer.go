package batch

import (
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

const (
	// Whole batches may take one part in inlineShare of the source's link, in bursts of inlineBurst.
	inlineShare = 4
	inlineBurst = 25 * time.Millisecond
	// headerBytes is about what a batch costs on the wire besides its body.
	headerBytes = 350
	// LeastDetached is the smallest body that is worth detaching.
	LeastDetached = 1 << 10

	// A detached body takes about bodyTime of the link.
	bodyTime  = 25 * time.Millisecond
	leastBody = 60 << 10
	// MaxUnspread is how many are on their way at once.
	MaxUnspread = 24

	gaugeEvery = 10 * time.Second
)

// Pacer decides how a source's next batch travels, and when. The zero Pacer sends each
// whole, and at once.
//
// A whole batch is the quickest for a few small messages, but the source sends it to each of its
// neighbors. Say there are 15, on a link of 2.5 MB/s. A batch of 256 bytes then takes the link
// for 4 ms, and one of 64 KiB for 400 ms. So the pacer keeps account of the link's time. When a
// batch would overdraw that, only its header takes the routes, and its body is detached: the link
// carries it once, and the neighbors pass it around.
type Pacer struct {
	uplink step.Uplink
	// paidAt is when the link will have made up for all that it has been given.
	paidAt time.Duration
	// unspread counts the detached bodies on their way. The last was sent at detachedAt.
	unspread   int
	detachedAt time.Duration
	// gaugeAt is when Transfer may next be asked to measure the link.
	gaugeAt time.Duration
}

// Plan is how a batch is to travel.
type Plan struct {
	// At is the earliest time to send it. It is step.Never while too many bodies are on their way.
	At time.Duration
	// Bytes is the most that its body should hold.
	Bytes  int
	Detach bool
}

// SetUplink takes Transfer's note.
func (p *Pacer) SetUplink(note step.Uplink) { p.uplink = note }

// Limited reports whether bulk is worth detaching at all.
func (p *Pacer) Limited() bool { return p.uplink.Rate > 0 }

// TimeFor is how long the link takes for so many bytes, or zero if it is no limit.
func (p *Pacer) TimeFor(bytes int) time.Duration {
	if !p.Limited() {
		return 0
	}
	return time.Duration(bytes) * time.Second / time.Duration(p.uplink.Rate)
}

// cost is how long the link takes to make up for so many bytes to each neighbor.
func (p *Pacer) cost(bytes int) time.Duration {
	return p.TimeFor((headerBytes + bytes) * p.uplink.Neighbors * inlineShare)
}

// Plan looks at what waits in a queue that is not empty.
func (p *Pacer) Plan(now time.Duration, q *Queue, out *step.Output) Plan {
	plan := p.plan(now, q)
	if (plan.Detach || plan.At > now) && now >= p.gaugeAt {
		p.gaugeAt = now + gaugeEvery
		out.Early.Tell(step.Transfer, step.Gauge{})
	}
	return plan
}

func (p *Pacer) plan(now time.Duration, q *Queue) Plan {
	if p.uplink.Rate == 0 || q.NextIsLarge() {
		return Plan{Bytes: payload.MaxBodyBytes}
	}
	most := min(max(int(int64(p.uplink.Rate)*bodyTime.Milliseconds()/1000), leastBody), payload.MaxBodyBytes)
	size, full := q.peek(most)
	credit := now + inlineShare*inlineBurst - max(p.paidAt, now)
	switch {
	case size < LeastDetached && q.calls[0].Guarantee > step.Signed:
		return Plan{Bytes: most} // these wait for the replicas, which keeps them to the link's pace
	case size < LeastDetached:
		return Plan{At: p.paidAt - inlineShare*inlineBurst, Bytes: most}
	case p.unspread == 0 && p.cost(size) <= credit:
		return Plan{Bytes: most}
	case p.unspread >= MaxUnspread:
		return Plan{At: step.Never}
	case full:
		return Plan{Bytes: most, Detach: true}
	}
	return Plan{At: p.detachedAt + bodyTime, Bytes: most, Detach: true}
}

// Sent notes a batch that has gone whole, or a block of such batches.
func (p *Pacer) Sent(now time.Duration, bytes int) {
	if p.uplink.Rate > 0 {
		p.paidAt = min(max(p.paidAt, now)+p.cost(bytes), now+2*inlineShare*inlineBurst)
	}
}

// Detached notes a body that Transfer is to hand out.
func (p *Pacer) Detached(now time.Duration) { p.unspread, p.detachedAt = p.unspread+1, now }

// Spread follows step.BodySpread.
func (p *Pacer) Spread() { p.unspread = max(p.unspread-1, 0) }
