package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
)

const (
	// spareOffers is how many chunks wait at the source's link, beyond its window.
	spareOffers = 3
	// A chunk is offered again after againFactor times the usual time to spread, and revealed
	// after revealFactor times.
	againFactor, revealFactor = 2, 8
	// A chunk is expected to spread in the time of spreadChunks at least.
	spreadChunks = 6
	leastSpread  = 50 * time.Millisecond
	// A seed ends when none of the seeds has made progress for seedLife. Their machines
	// stop waiting for them after stuckAfter.
	seedLife   = 30 * time.Second
	stuckAfter = 3 * time.Second
)

// restAfter keeps a neighbor from being the first to get a chunk, after one that it did not pass on.
var restAfter = timer.Backoff{First: time.Second, Max: 30 * time.Second}

// seeder hands out what this member is the source of, so that its link carries each chunk once.
// BitTorrent calls that super-seeding.
//
// It offers a chunk to one neighbor, and shows it to no other. The chunk has spread once more
// than f neighbors say that they have it, since one of those is honest. If that takes twice
// as long as usual, it is offered to another, and the first neighbor rests. Much later it is
// revealed to all, for those whose only way to it is through the source.
type seeder struct {
	*shelf
	seeds []*swarm
	// offers are those whose chunks have yet to leave.
	offers []offer
	// spreadTimes holds what the last chunks took to spread.
	spreadTimes [9]time.Duration
	movedAt     time.Duration
	// stale says that a neighbor's holdings have changed. Something is due at reviewAt.
	stale    bool
	reviewAt timer.Alarm
}

// seed is the source's state of a swarm.
type seed struct {
	chunks []seededChunk
	// fresh is the first chunk that has not been offered, and again lists those to be offered once more.
	fresh    int
	again    []int
	revealed chunkSet
	// notify is told BodySpread, and is then zero.
	notify  step.Proto
	beganAt time.Duration
}

type seededChunk struct {
	// It was first offered at firstAt, and last to last at lastAt. last is nil if nobody is waited for.
	firstAt, lastAt time.Duration
	last            *peer
}

type offer struct {
	peer  *peer
	swarm *swarm
	index int
	at    time.Duration
}

func (d *seeder) seedPayload(note step.Seed) {
	if d.remote() > 0 {
		d.begin(payloadSwarm(note.Blob, d.env.Self, note.Manifest), 0)
	}
}

func (d *seeder) seedBody(note step.ShareBody) {
	s := bodySwarm(note.Detached, d.env.Self)
	s.body = note.Body
	d.begin(s, note.Notify)
}

func (d *seeder) begin(s *swarm, notify step.Proto) {
	for i := range s.chunks {
		s.add(i)
	}
	s.seed = &seed{chunks: make([]seededChunk, len(s.chunks)), revealed: newChunkSet(len(s.chunks)), notify: notify, beganAt: d.now}
	if d.enter(s); len(d.seeds) == 0 {
		d.movedAt = d.now
	}
	d.seeds, d.stale = append(d.seeds, s), true
}

// usual is the median time that a chunk takes to spread.
func (d *seeder) usual() time.Duration {
	times := d.spreadTimes
	slices.Sort(times[:])
	return max(times[len(times)/2], d.uplink.timeFor(spreadChunks*payload.ChunkBytes)+4*d.uplink.trip, leastSpread)
}

func (d *seeder) handOut() {
	if d.reviewAt.Rings(d.now) || d.stale {
		d.stale = false
		usual := d.usual()
		d.seeds = slices.DeleteFunc(d.seeds, func(s *swarm) bool { return !d.review(s, usual) })
	}
	d.offers = slices.DeleteFunc(d.offers, d.over)
	for _, s := range d.seeds {
		for more := true; more && len(d.offers) < d.mostOffers(s); {
			more = d.offerNext(s)
		}
	}
	d.alarm.Set(d.reviewAt.At())
}

// mostOffers keeps the link busy for the round trip from an offer to its want.
func (d *seeder) mostOffers(s *swarm) int {
	size := payload.ChunkBytes
	if s.manifest == nil {
		size = len(s.body)
	}
	return spareOffers + min(d.uplink.window()/size, mostAsked)
}

// over reports whether an offer's chunk has left, or should have.
func (d *seeder) over(o offer) bool {
	wanted := slices.ContainsFunc(o.peer.wants, func(w *want) bool { return w.blob() == o.swarm.name && w.index == o.index })
	return o.swarm.seed == nil || !wanted && o.swarm.chunks[o.index].sent || d.reached(o.at+d.usual())
}

// offerNext offers one chunk, and reports whether there was one, and a neighbor to take it.
func (d *seeder) offerNext(s *swarm) bool {
	seed := s.seed
	seed.again = slices.DeleteFunc(seed.again, func(i int) bool {
		lacks := func(h *holding) bool { return h.mayBeOffered(i) }
		return seed.revealed.has(i) || s.chunks[i].holders > d.env.Cluster.Faults || !slices.ContainsFunc(s.holdings, lacks)
	})
	index := seed.fresh
	if len(seed.again) > 0 {
		index = seed.again[0]
	} else if index == len(s.chunks) {
		return false
	}
	h := d.taker(s, index)
	if h == nil {
		return false
	}
	if index == seed.fresh {
		seed.fresh, seed.chunks[index].firstAt, d.movedAt = index+1, d.now, d.now
	} else {
		seed.again = seed.again[1:]
	}
	if h.offered == nil {
		h.offered = newChunkSet(len(s.chunks))
	}
	h.offered.add(index)
	s.tell(h)
	h.peer.urgent()
	h.peer.offeredAt, seed.chunks[index].last, seed.chunks[index].lastAt, s.chunks[index].sent = d.now, h.peer, d.now, false
	d.offers = append(d.offers, offer{h.peer, s, index, d.now})
	d.reviewAt.Set(d.now + d.usual())
	return true
}

func (h *holding) mayBeOffered(index int) bool {
	return h.asked && !h.holds.has(index) && !h.offered.has(index)
}

// taker returns the neighbor whose turn it is to be offered a chunk, or nil. One that rests is
// taken only after the others have had the time to ask.
func (d *seeder) taker(s *swarm, index int) (best *holding) {
	for _, h := range s.holdings {
		if !h.mayBeOffered(index) {
			continue
		}
		turn := func(p *peer) time.Duration { return max(p.offeredAt, p.rest.At) }
		if best == nil || turn(h.peer) < turn(best.peer) {
			best = h
		}
	}
	if best != nil && best.peer.rest.At > d.now && !d.reached(d.movedAt+d.uplink.timeFor(payload.ChunkBytes)) {
		return nil
	}
	return best
}

// review looks at how far a seed's chunks have got, and reports whether the seed goes on.
func (d *seeder) review(s *swarm, usual time.Duration) bool {
	if d.swarms[s.name] != s {
		d.tellSpread(s)
		s.seed = nil
		return false
	}
	neighbors, revealed := 0, 0
	for _, p := range d.known {
		if p.neighbor && !p.rangesOnly {
			neighbors++
		}
	}
	for i := range s.seed.fresh {
		if d.reviewChunk(s, i, usual, neighbors); s.seed.revealed.has(i) {
			revealed++
		}
	}
	// Up to f neighbors may hold back their word, and half may be slow.
	enough := min((neighbors+1)/2, max(neighbors-d.env.Cluster.Faults, 1))
	if s.seed.notify != 0 && s.chunks[0].holders >= enough {
		d.movedAt = d.now
		d.tellSpread(s)
	}
	endAt := d.movedAt + seedLife
	if s.manifest == nil {
		endAt = s.seed.beganAt + seedLife // nobody may ever ask for this one, while others move
	}
	if s.seed.notify != 0 && d.reviewAt.Reached(d.now, min(d.movedAt+max(stuckAfter, revealFactor*usual), endAt)) {
		d.tellSpread(s)
	}
	if s.seed.notify != 0 || revealed < len(s.chunks) && !d.reviewAt.Reached(d.now, endAt) {
		return true
	}
	s.seed = nil
	d.spread(s)
	d.rest(s)
	return false
}

func (d *seeder) reviewChunk(s *swarm, index int, usual time.Duration, neighbors int) {
	seed, c, holders := s.seed, &s.seed.chunks[index], s.chunks[index].holders
	switch {
	case c.last == nil:
	case holders >= min(d.env.Cluster.Faults+1, neighbors):
		copy(d.spreadTimes[1:], d.spreadTimes[:])
		d.spreadTimes[0], c.last.rest.Waits, c.last = d.now-c.firstAt, 0, nil
	case d.reviewAt.Reached(d.now, c.lastAt+againFactor*max(usual, c.lastAt-c.firstAt)):
		c.last.rest.Schedule(d.now, restAfter)
		c.last, seed.again = nil, append(seed.again, index)
		d.out.Count("chunks_offered_again", 1)
	}
	if !seed.revealed.has(index) && (holders >= neighbors || d.reviewAt.Reached(d.now, c.firstAt+revealFactor*usual)) {
		seed.revealed.add(index)
		d.spread(s)
	}
}

func (d *seeder) tellSpread(s *swarm) {
	if s.seed.notify != 0 {
		d.out.Early.Tell(s.seed.notify, step.BodySpread{Detached: s.detached})
		s.seed.notify = 0
	}
}
