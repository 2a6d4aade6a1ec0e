package transfer

import (
	"cmp"
	"crypto/sha256"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/ratelimit"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// A whole swarm is remembered for linger. After that its chunks are served from the disk,
	// to those who ask. Bodies stay in memory for less: what the link carries in bodyLinger.
	linger                            = 4 * time.Second
	bodyLinger                        = 600 * time.Millisecond
	leastLingerBytes, mostLingerBytes = 1 << 20, 8 << 20

	// One peer is served so many bytes a second from disk.
	serveRate  = 512 << 20
	serveBurst = 64 << 20
)

// shelf is what every part of the machine sees: the step under way, the peers, and the chunks
// that this member has.
type shelf struct {
	env   step.Env
	now   time.Duration
	out   *step.Output
	alarm timer.Alarm

	view *step.View
	// swarming says that bodies may be detached. It stays on, or one liar could switch it off.
	swarming bool
	peers    map[member.ID]*peer
	// known lists the same peers, in a fixed order.
	known  []*peer
	uplink uplink
	told   step.Uplink
	limits *ratelimit.PerPeer

	swarms map[step.Blob]*swarm
	// pulls holds the swarms that have a pull, in the order asked. The first is due at reviewAt.
	pulls    []*swarm
	reviewAt timer.Alarm
	// idle holds those that linger, oldest first, and warm those of them whose bodies are still
	// in memory. These take warmBytes.
	idle, warm []*swarm
	warmBytes  int
	recent     recent
}

func newShelf(env step.Env) *shelf {
	_, swarming := env.Store.Get(keySwarming)
	return &shelf{
		env: env, swarming: swarming, peers: map[member.ID]*peer{}, swarms: map[step.Blob]*swarm{},
		limits: ratelimit.NewPerPeer(serveRate, serveBurst),
	}
}

// wake asks for a tick, after the events that are already waiting.
func (x *shelf) wake() { x.alarm.Set(x.now) }

// reached reports whether a time has come, and otherwise asks for a tick then.
func (x *shelf) reached(at time.Duration) bool { return x.alarm.Reached(x.now, at) }

// reviewIn books a pull's next review.
func (x *shelf) reviewIn(p *pull, wait time.Duration) {
	p.reviewAt = x.now + wait
	x.reviewAt.Set(p.reviewAt)
	x.alarm.Set(p.reviewAt)
}

// enter adds a swarm, with what the peers have said of it already.
func (x *shelf) enter(s *swarm) {
	if old := x.swarms[s.name]; old != nil {
		x.remove(old)
	}
	x.swarms[s.name] = s
	for _, p := range x.known {
		if have := p.takeEarly(s.name); have != nil {
			h := s.holdingOf(p)
			h.asked = have.Asks
			s.setHolds(x.now, h, have)
		}
	}
}

// spread has a swarm's listeners hear that it shows more. One that has it all needs no news,
// unless it is the source, which judges by this how far its chunks have got.
func (x *shelf) spread(s *swarm) {
	for i := 0; s.open && i < len(x.known); i++ {
		if p := x.known[i]; p.neighbor && !p.rangesOnly {
			s.holdingOf(p)
		}
	}
	for _, h := range s.holdings {
		if (h.asked || s.open && h.peer.neighbor) && (h.peer.id == s.source || s.shows(h).exceeds(h.holds)) {
			s.tell(h)
			x.wake()
		}
	}
}

// rest lets a whole swarm linger, if nothing else keeps it.
func (x *shelf) rest(s *swarm) {
	if s.held || s.seed != nil || s.expires > 0 {
		return
	}
	s.expires, x.idle, x.warm, x.warmBytes = x.now+linger, append(x.idle, s), append(x.warm, s), x.warmBytes+len(s.body)
	x.alarm.Set(s.expires)
}

func (x *shelf) remove(s *swarm) {
	if x.swarms[s.name] == s {
		delete(x.swarms, s.name)
	}
}

func (x *shelf) expire() {
	lingerBytes := min(max(x.uplink.bytesIn(bodyLinger), leastLingerBytes), mostLingerBytes)
	for len(x.warm) > 0 && (x.warmBytes > lingerBytes || x.warm[0].expires <= x.now) {
		s := x.warm[0]
		x.warm[0], x.warm, x.warmBytes, s.body = nil, x.warm[1:], x.warmBytes-len(s.body), nil
	}
	for len(x.idle) > 0 && x.reached(x.idle[0].expires) {
		x.remove(x.idle[0])
		x.idle[0], x.idle = nil, x.idle[1:]
	}
	if x.recent.expires > 0 && x.reached(x.recent.expires) {
		x.recent = recent{}
	}
}

// read returns a chunk, without its frame unless that is at hand. Its data is nil if it is not here.
func (x *shelf) read(name *transferpb.Name, index int) chunk {
	c, file := chunk{blob: step.Blob(name.Blob), index: index}, step.Blob(name.Blob)
	if s := x.swarms[c.blob]; s != nil {
		if !s.have.has(index) {
			return c
		}
		if c.data, file = s.body, cmp.Or(s.file, file); c.data != nil {
			return c
		}
	}
	if len(name.Stream) == len(step.Stream{}) {
		d, _ := x.env.Store.Delivered(step.Stream(name.Stream), name.Seq)
		if index == 0 && c.blob == (step.Detached{Stream: d.Stream, Seq: d.Seq, Digest: sha256.Sum256(d.Body)}).Blob() {
			c.data = d.Body
		}
		return c
	}
	if found := x.recent.find(c.blob, index); found != nil {
		return *found
	}
	if data := x.env.Store.ReadBlob(file, int64(index)*payload.ChunkBytes, payload.ChunkBytes); len(data) > 0 {
		c.data = data
		x.remember(c)
	}
	return c
}

func (x *shelf) remember(c chunk) {
	x.recent.add(x.now, c)
	x.alarm.Set(x.recent.expires)
}
