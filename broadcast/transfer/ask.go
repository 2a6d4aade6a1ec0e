package transfer

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/timer"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// A member asks for what its link carries in askTime, and for usualAsked chunks if it carries
	// those in a second.
	askTime                           = 150 * time.Millisecond
	leastAsked, usualAsked, mostAsked = 2, 6, 64
	// A request is late after lateFactor times the usual time.
	lateFactor = 4
	// firstTook is what a chunk is expected to take until one has, and leastTook covers a busy processor.
	firstTook = 100 * time.Millisecond
	leastTook = 20 * time.Millisecond
	// tookMemory is how long a peer is judged by its last chunk.
	tookMemory = 30 * time.Second
)

// repeatAfter spaces the repetitions of a want that brings nothing, in case it was lost.
var repeatAfter = timer.Backoff{First: time.Second, Max: 8 * time.Second}

// shunFor is how long a peer is asked for nothing, after a wrong chunk or a false have.
var shunFor = timer.Backoff{First: 250 * time.Millisecond, Max: 8 * time.Second}

// asker keeps a window of requests in flight, and gathers their pieces. choose.go says which
// chunk is asked of which peer.
//
// No fixed time tells a busy link from a liar that drips: any limit is too short for some link,
// and far too long for the next. So a request is late when it has taken several times as long as
// the median peer's do. Its chunk may then be asked of another too, and the first to send it wins.
// A peer that is known to be slow is asked only for chunks that have already waited as long.
type asker struct {
	*shelf
	follower *follower
	downlink meter
	// chunkBytes is a running average of the chunks' sizes.
	chunkBytes int
	// turns counts each source's requests, and turn is the highest count.
	turns map[member.ID]int
	turn  int

	// stale says that there may be more to ask for. So there may be at againAt.
	stale   bool
	againAt timer.Alarm
}

// request is a chunk that a peer has been asked for.
type request struct {
	peer   *peer
	swarm  *swarm
	index  int
	at     time.Duration
	late   bool
	repeat timer.Retry
	// data gathers the pieces.
	data []byte
}

// usual is how long the median peer takes for a chunk.
func (a *asker) usual() time.Duration {
	var times []time.Duration
	for _, p := range a.known {
		if a.now-p.tookAt > tookMemory {
			p.took = 0
		}
		if p.took > 0 {
			times = append(times, p.took)
		}
	}
	if slices.Sort(times); len(times) < 3 {
		times = append(times, max(firstTook, a.downlink.timeFor(usualAsked/2*payload.ChunkBytes))) // one or two may be liars
		slices.Sort(times)
	}
	return max(times[(len(times)-1)/2], leastTook)
}

// window is how many requests may be in flight.
func (a *asker) window() int {
	chunksIn := func(d time.Duration) int {
		return a.downlink.bytesIn(d) / max(cmp.Or(a.chunkBytes, payload.ChunkBytes), payload.ChunkBytes/2)
	}
	return min(max(chunksIn(askTime+a.uplink.trip), min(chunksIn(time.Second), usualAsked), leastAsked), mostAsked)
}

// ask fills the window with requests.
func (a *asker) ask() {
	if len(a.pulls) == 0 {
		clear(a.turns)
		a.turn = 0
		return
	}
	usual, window := a.usual(), a.window()
	a.reviewRequests(usual)
	if a.againAt.Rings(a.now) || a.stale {
		a.stale = false
		a.askSources(window)
		for more := true; more && a.hasRoom(window); {
			more = a.askNext(usual, window)
		}
		a.reviewRequests(usual)
	}
	a.alarm.Set(a.againAt.At())
}

// hasRoom reports whether another request may be made. No f peers can fill the window by
// themselves. Late requests leave it, but if many peers are late, the cause is this member's link.
func (a *asker) hasRoom(window int) bool {
	faults, timely, late := a.env.Cluster.Faults, 0, 0
	for _, p := range a.known {
		if p.isLate() {
			late += min(len(p.requests), 2)
		} else {
			timely += min(len(p.requests), max(window/(faults+1), 1))
		}
	}
	return timely < max(window, faults+1) && late < window+2*faults
}

// isLate reports whether the peer's requests are late. They all are, once the first is.
func (p *peer) isLate() bool { return len(p.requests) > 0 && p.requests[0].late }

func (a *asker) reviewRequests(usual time.Duration) {
	for _, p := range a.known {
		for _, r := range p.requests {
			if !r.late && (p.isLate() || a.reached(p.requests[0].at+lateFactor*usual)) {
				r.late, a.stale = true, true
				r.swarm.chunks[r.index].asked--
			}
			if r.repeat.Due(a.now, repeatAfter) {
				r.want(false)
			}
			a.alarm.Set(r.repeat.At)
		}
	}
}

func (a *asker) request(s *swarm, p *peer, index int) {
	if s.pull.covers(index) {
		a.follower.overtake(s)
	}
	r := &request{peer: p, swarm: s, index: index, at: a.now}
	r.repeat.Schedule(a.now, repeatAfter)
	r.want(false)
	p.requests, s.pull.requests = append(p.requests, r), append(s.pull.requests, r)
	s.chunks[index].asked++
	a.turns[s.source] = max(a.turns[s.source], a.turn-maxCredit) + 1
	a.turn = max(a.turn, a.turns[s.source])
}

func (r *request) want(cancel bool) {
	report := r.peer.urgent()
	report.Wants = append(report.Wants, &transferpb.Want{Name: r.swarm.wireName(!cancel), Index: uint32(r.index), Cancel: cancel})
}

// takePiece returns the chunk, not yet verified, that a piece completes, or nil.
func (a *asker) takePiece(p *peer, name step.Blob, frame *transferpb.Frame) []byte {
	p.urgent().Ack = frame.Serial
	a.wake()
	i := slices.IndexFunc(p.requests, func(r *request) bool { return r.swarm.name == name && r.index == int(frame.Index) })
	if i < 0 {
		return nil
	}
	r, size := p.requests[i], int(frame.Size)
	switch {
	case size < 0 || size > r.swarm.maxChunkBytes() || int(frame.Offset)+len(frame.Data) > size:
		return nil
	case len(frame.Data) == size:
		r.data = frame.Data
	case frame.Offset == 0:
		r.data = append(slices.Grow(r.data[:0], size), frame.Data...)
	case int(frame.Offset) == len(r.data):
		r.data = append(r.data, frame.Data...)
	default:
		return nil
	}
	a.downlink.count(a.now, len(frame.Data), true, true)
	for _, waiting := range p.requests {
		waiting.repeat.At = a.now + waiting.repeat.Last
	}
	if len(r.data) < size {
		return nil
	}
	a.chunkBytes += (size - cmp.Or(a.chunkBytes, size)) / 8
	a.chunkBytes = cmp.Or(a.chunkBytes, size)
	p.took, p.tookAt = (cmp.Or(p.took, a.now-r.at)+a.now-r.at)/2, a.now
	a.settle(r)
	for _, next := range p.requests {
		next.at = max(next.at, a.now-(a.now-next.at)/2) // it has waited for this one too
	}
	return r.data
}

// distrust follows a wrong chunk, or one that a peer had said it would serve.
func (a *asker) distrust(p *peer) {
	if a.now-p.shunned.At > tookMemory {
		p.shunned = timer.Retry{}
	}
	p.shunned.Schedule(a.now, shunFor)
	a.stale = true
}

// cancel withdraws some of a swarm's requests. One that was late counts against its peer.
func (a *asker) cancel(s *swarm, unwanted func(*request) bool) {
	for _, r := range slices.Clone(s.pull.requests) {
		if !unwanted(r) {
			continue
		}
		if r.late {
			r.peer.took, r.peer.tookAt = max(r.peer.took, 2*(a.now-r.at)), a.now
		}
		r.want(true)
		a.settle(r)
	}
}

// dropAll forgets the requests to a peer whose connection has closed.
func (a *asker) dropAll(p *peer) {
	for len(p.requests) > 0 {
		a.settle(p.requests[0])
	}
}

func (a *asker) settle(r *request) {
	if !r.late {
		r.swarm.chunks[r.index].asked--
	}
	is := func(other *request) bool { return other == r }
	r.peer.requests = slices.DeleteFunc(r.peer.requests, is)
	r.swarm.pull.requests = slices.DeleteFunc(r.swarm.pull.requests, is)
	a.stale = true
	a.wake()
}
