package transfer

import (
	"cmp"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/peerd/peerd/internal/core/member"
	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire/transferpb"
)

const maxChunks = payload.MaxBytes / payload.ChunkBytes

// swarm is what a member knows of one large payload or detached body that is on the move.
type swarm struct {
	name   step.Blob
	source member.ID
	// manifest describes a payload, which lies in file. If it is nil, detached describes a
	// body. That has one chunk, which is body once it is here.
	manifest *payload.Manifest
	file     step.Blob
	detached step.Detached
	body     []byte

	// have holds the count chunks that are here.
	have   chunkSet
	count  int
	chunks []chunkState
	// holdings has one for each peer that has been told or has said anything.
	holdings []*holding

	// pull is set while chunks are missing, and seed while the source hands them out.
	// With neither, the swarm is forgotten at expires, unless a machine still holds its body.
	held    bool
	pull    *pull
	seed    *seed
	expires time.Duration
	// open says that the neighbors are told of each chunk, whether or not they have asked.
	open bool
}

// chunkState is how one chunk stands in the swarm.
type chunkState struct {
	// holders counts the peers that have it. The first said so at seenAt.
	holders int
	seenAt  time.Duration
	// asked counts the requests for it that are not late, and sent says that a copy has left.
	asked int
	sent  bool
}

// holding is one peer's part in a swarm.
type holding struct {
	peer  *peer
	holds chunkSet
	// asked says that the peer is fetching too, and wants to hear of each chunk.
	asked bool
	// queued says that the swarm is in the peer's news, and asking that it is to be asked.
	queued, asking bool
	// offered holds the chunks that a seed has shown this peer.
	offered chunkSet
}

func newSwarm(name step.Blob, source member.ID, chunks int) *swarm {
	return &swarm{name: name, source: source, have: newChunkSet(chunks), chunks: make([]chunkState, chunks)}
}

func payloadSwarm(name step.Blob, source member.ID, manifest *payload.Manifest) *swarm {
	s := newSwarm(name, source, manifest.Chunks())
	s.manifest, s.file = manifest, name
	return s
}

func bodySwarm(d step.Detached, source member.ID) *swarm {
	s := newSwarm(d.Blob(), source, 1)
	s.detached, s.held = d, true
	return s
}

func (s *swarm) whole() bool { return s.count == len(s.chunks) }

func (s *swarm) add(index int) {
	if !s.have.has(index) {
		s.have.add(index)
		s.count++
	}
}

func (s *swarm) verify(index int, data []byte) bool {
	if s.manifest != nil {
		return s.manifest.Verify(index, data)
	}
	return len(data) <= payload.MaxBodyBytes && sha256.Sum256(data) == s.detached.Digest
}

// maxChunkBytes is the most that one of its chunks can be.
func (s *swarm) maxChunkBytes() int {
	if s.manifest != nil {
		return payload.ChunkBytes
	}
	return payload.MaxBodyBytes
}

// wireName names the swarm. With lookUp, a peer that has forgotten it can still find the body.
func (s *swarm) wireName(lookUp bool) *transferpb.Name {
	if s.manifest != nil || !lookUp {
		return &transferpb.Name{Blob: s.name[:]}
	}
	return &transferpb.Name{Blob: s.name[:], Stream: s.detached.Stream[:], Seq: s.detached.Seq}
}

func (s *swarm) holdingOf(p *peer) *holding {
	for _, h := range s.holdings {
		if h.peer == p {
			return h
		}
	}
	h := &holding{peer: p, holds: newChunkSet(len(s.chunks))}
	s.holdings = append(s.holdings, h)
	return h
}

// setHolds replaces what a peer is known to hold.
func (s *swarm) setHolds(now time.Duration, h *holding, have *transferpb.Have) {
	holds := newChunkSet(len(s.chunks))
	for i := range s.chunks {
		c := &s.chunks[i]
		if h.holds.has(i) {
			c.holders--
		}
		if have.GetWhole() || chunkSet(have.GetChunks()).has(i) {
			holds.add(i)
			c.holders, c.seenAt = c.holders+1, cmp.Or(c.seenAt, now)
		}
	}
	h.holds = holds
}

// tell has the holding's peer hear, with its next report, what this member holds.
func (s *swarm) tell(h *holding) {
	if !h.queued {
		h.queued, h.peer.news = true, append(h.peer.news, s)
	}
}

// shows returns the chunks that the holding's peer is to know of.
func (s *swarm) shows(h *holding) chunkSet {
	if s.seed == nil {
		return s.have
	}
	shown := slices.Clone(s.seed.revealed)
	for i, b := range h.offered {
		shown[i] |= b
	}
	return shown
}
