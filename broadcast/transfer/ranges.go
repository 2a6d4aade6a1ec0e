package transfer

import (
	"cmp"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const (
	// rangeChunks is how many chunks may be asked for as one range: 2 MiB.
	rangeChunks   = 32
	rangesPerPeer = 64
	// All ranges together get one part in so many of a link that the swarms need, or may soon.
	busyShare, idleShare = 10, 2
	// rangeLife outlasts any follower's timeout.
	rangeLife = 16 * time.Second
	// pollEvery is how often a range of a blob that is not being pulled looks
	// for it on disk, where the source's own upload may be about to appear.
	pollEvery = 100 * time.Millisecond
	// retryPause keeps what fails at once from spinning.
	retryPause = 20 * time.Millisecond
)

// rangeServer serves those who follow this member: it sends whole chunks in order, each as soon
// as it is here.
type rangeServer struct {
	*shelf
	list []*chunkRange
	// freeAt is when the next chunk may leave for another host.
	freeAt time.Duration
}

// chunkRange is a peer's standing wish for the chunks [next, end).
type chunkRange struct {
	peer           member.ID
	blob           step.Blob
	next, end      int
	retry, expires time.Duration
}

func (v *rangeServer) take(from member.ID, name step.Blob, frame *transferpb.Frame) {
	r := &chunkRange{peer: from, blob: name, next: int(min(frame.Index, maxChunks)), expires: v.now + rangeLife}
	r.end = min(int(min(frame.End, maxChunks)), r.next+rangeChunks)
	others := 0
	v.drop(func(old *chunkRange) bool {
		if old.peer != from {
			return false
		}
		if old.blob != r.blob {
			others++
			return old.next >= old.end && others >= rangesPerPeer/2 // spent ones make room
		}
		if frame.Extend {
			r.next = max(r.next, old.next)
		}
		return true
	})
	if frame.End > frame.Index && others < rangesPerPeer {
		v.list = append(v.list, r)
		v.serve(r)
		v.alarm.Set(r.retry)
	}
}

// serve sends the chunks that are on disk. A spent range stays until it
// expires, so that an extension knows what is already on its way.
func (v *rangeServer) serve(r *chunkRange) {
	for name := (&transferpb.Name{Blob: r.blob[:]}); r.next < r.end; r.next++ {
		if v.yields(r) && v.now < v.freeAt || !v.limits.Allow(v.now, r.peer, payload.ChunkBytes) {
			r.retry = max(v.now+retryPause, v.freeAt)
			return
		}
		c := v.read(name, r.next)
		if c.data == nil {
			break
		}
		if sendChunk(r.peer, v.frameOf(c), v.out); v.yields(r) {
			v.freeAt = v.now + v.uplink.timeFor(v.share()*len(c.data))
		}
	}
	r.retry = r.expires
	if s := v.swarms[r.blob]; r.next < r.end && (s == nil || s.pull == nil) {
		r.retry = min(r.retry, v.now+pollEvery)
	}
}

// yields reports whether a range must leave most of the link to the swarms. Nobody acknowledges
// its chunks, so only the clock can pace them. Until all are upgraded, ranges are the usual way.
func (v *rangeServer) yields(r *chunkRange) bool {
	p := v.peers[r.peer]
	return v.swarming && p != nil && p.linked && !p.local
}

func (v *rangeServer) share() int {
	if len(v.swarms) > 0 {
		return busyShare
	}
	return idleShare
}

func (v *rangeServer) frameOf(c chunk) []byte {
	kept := cmp.Or(v.recent.find(c.blob, c.index), &c)
	if kept.frame == nil {
		kept.frame = wire.Encode(&transferpb.Frame{Blob: c.blob[:], Index: uint32(c.index), Data: c.data})
		kept.data = kept.frame[len(kept.frame)-len(c.data):] // so that one copy stays in memory
	}
	return kept.frame
}

// forward passes a chunk that has just arrived to those who wait for it.
func (v *rangeServer) forward(s *swarm, c chunk) {
	for _, r := range v.list {
		if r.blob != c.blob || r.next != c.index || r.next >= r.end {
			continue
		}
		if !v.yields(r) {
			sendChunk(r.peer, v.frameOf(c), v.out)
			r.next++
		}
		if s.have.has(r.next) {
			r.retry = v.now
			v.wake()
		}
	}
}

// resume looks again at the ranges of a blob whose chunks have been found on disk.
func (v *rangeServer) resume(name step.Blob) {
	for _, r := range v.list {
		if r.blob == name {
			r.retry = v.now
		}
	}
}

func (v *rangeServer) retry() {
	v.drop(func(r *chunkRange) bool { return r.expires <= v.now })
	for _, r := range v.list {
		if r.retry <= v.now {
			v.serve(r)
		}
		v.alarm.Set(r.retry)
	}
}

func (v *rangeServer) dropPeer(id member.ID) {
	v.drop(func(r *chunkRange) bool { return r.peer == id })
}

func (v *rangeServer) drop(unwanted func(*chunkRange) bool) {
	v.list = slices.DeleteFunc(v.list, unwanted)
}
