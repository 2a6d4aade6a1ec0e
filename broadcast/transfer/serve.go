package transfer

import (
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

// wantsPerPeer is how many chunks one peer may wait for.
const wantsPerPeer = 64

// server sends the chunks that peers want, a piece at a time, as the uplink allows.
type server struct{ *shelf }

// want is a peer's wish for one chunk. Those of one peer are served in order.
type want struct {
	name  *transferpb.Name
	index int
	// since is when it came first in its peer's line.
	since time.Duration
	// data is read when the first piece leaves, and offset is how much of it has left.
	data   []byte
	offset int
}

func (w *want) blob() step.Blob { return step.Blob(w.name.Blob) }

// take queues or withdraws a want. One that is repeated keeps its place.
func (v *server) take(p *peer, pb *transferpb.Want) {
	name, ok := blobFrom(pb.GetName().GetBlob())
	if !ok || pb.Index >= maxChunks || len(pb.Name.Stream) > len(step.Stream{}) {
		return
	}
	switch i := slices.IndexFunc(p.wants, func(w *want) bool { return w.blob() == name && w.index == int(pb.Index) }); {
	case i >= 0 && pb.Cancel:
		v.drop(p, i)
	case i < 0 && !pb.Cancel && len(p.wants) < wantsPerPeer:
		p.wants = append(p.wants, &want{name: pb.Name, index: int(pb.Index), since: v.now})
	}
}

func (v *server) drop(p *peer, i int) {
	if p.wants = slices.Delete(p.wants, i, i+1); i == 0 && len(p.wants) > 0 {
		p.wants[0].since = v.now
	}
}

// backlog is about how long a new want would wait. Peers take turns, so each counts for two chunks at most.
func (v *server) backlog() time.Duration {
	bytes := 0
	for _, p := range v.known {
		if len(p.wants) > 0 && !p.local {
			bytes += min(len(p.wants), 2)*payload.ChunkBytes - min(p.wants[0].offset, payload.ChunkBytes)
		}
	}
	return v.uplink.timeFor(bytes)
}

// pump sends pieces until nobody waits, or the window is full.
func (v *server) pump() {
	for p := v.next(); p != nil; p = v.next() {
		v.sendPiece(p)
	}
	if !v.uplink.hasRoom(v.now) {
		v.alarm.Set(v.uplink.lateAt())
	}
}

// next returns the peer whose turn it is, or nil. A peer gets more than its share of the window
// only if nobody else can use that. The first copy of a chunk goes before any second one.
func (v *server) next() (best *peer) {
	room, window := v.uplink.hasRoom(v.now), v.uplink.window()
	var bestRank int
	for _, p := range v.known {
		if len(p.wants) == 0 {
			continue
		}
		if len(p.pieces) > 0 && v.reached(p.pieces[0].sentAt+lostAfter) {
			v.uplink.forget(p)
		}
		if p.local && p.inFlight >= localWindow || !p.local && (!room || p.inFlight >= window) {
			continue
		}
		w, rank := p.wants[0], 0
		if p.inFlight >= window/shares {
			rank += 2
		}
		if s := v.swarms[w.blob()]; w.data == nil && (s == nil || !s.have.has(w.index) || s.chunks[w.index].sent) {
			rank++
		}
		if best == nil || rank < bestRank || rank == bestRank && w.since < best.wants[0].since {
			best, bestRank = p, rank
		}
	}
	return best
}

func (v *server) sendPiece(p *peer) {
	w := p.wants[0]
	if w.data == nil && !v.begin(p, w) {
		v.drop(p, 0)
		return
	}
	size := v.uplink.pieceFor(p, len(w.data)-w.offset)
	frame := wire.Encode(&transferpb.Frame{
		Blob: w.name.Blob, Index: uint32(w.index), Data: w.data[w.offset:][:size],
		Offset: uint32(w.offset), Size: uint32(len(w.data)), Serial: v.uplink.send(v.now, p, size, v.env.Rand.Uint32()),
	})
	sendChunk(p.id, frame, v.out)
	if w.offset += size; w.offset == len(w.data) {
		v.drop(p, 0)
	}
}

// begin reads a wanted chunk. If that is not here, the peer is told what is.
func (v *server) begin(p *peer, w *want) bool {
	if !v.limits.Allow(v.now, p.id, payload.ChunkBytes) {
		return false // it asks again
	}
	w.data = v.read(w.name, w.index).data
	switch s := v.swarms[w.blob()]; {
	case w.data == nil:
		have := &transferpb.Have{Name: &transferpb.Name{Blob: w.name.Blob}}
		if s != nil && s.expires > 0 {
			v.remove(s) // it was dropped, not delivered
		} else if s != nil && !s.have.has(w.index) {
			have.Chunks = slices.Clone(s.shows(s.holdingOf(p)))
		}
		p.urgent().Haves = append(p.urgent().Haves, have)
	case s != nil:
		s.chunks[w.index].sent = true
	}
	return w.data != nil
}

func sendChunk(to member.ID, frame []byte, out *step.Output) {
	out.Early.Send(to, frame)
	out.Count("chunk_bytes_sent", len(frame))
}
