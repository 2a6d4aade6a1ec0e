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

const (
	requestsPerPeer = 64
	// pollEvery is how often a request for a blob that is not being pulled looks
	// for it on disk, where the source's own upload may be about to appear.
	pollEvery = 100 * time.Millisecond
	// One peer is served so many bytes a second from disk.
	serveRate  = 512 << 20
	serveBurst = 64 << 20
	maxChunks  = payload.MaxBytes / payload.ChunkBytes
)

// requestLife outlasts any asker's timeout.
var requestLife = 2 * chunkTimeout.Max

// request is a peer's standing wish for the chunks [next, end).
type request struct {
	peer           member.ID
	blob           step.Blob
	next, end      int
	retry, expires time.Duration
}

func (m *Machine) takeRequest(now time.Duration, from member.ID, frame *transferpb.Frame, out *step.Output) {
	r := &request{peer: from, blob: step.Blob(frame.Blob), next: int(min(frame.Index, maxChunks)), expires: now + requestLife}
	r.end = min(int(min(frame.End, maxChunks)), r.next+window)
	others := 0
	m.dropRequests(func(old *request) bool {
		if old.peer != from {
			return false
		}
		if old.blob != r.blob {
			others++
			return old.next >= old.end && others >= requestsPerPeer/2 // spent ones make room
		}
		if frame.Extend {
			r.next = max(r.next, old.next)
		}
		return true
	})
	if frame.End > frame.Index && others < requestsPerPeer {
		m.requests = append(m.requests, r)
		m.serve(now, r, out)
	}
}

// serve sends the chunks that are on disk. A spent request stays until it
// expires, so that an extension knows what is already on its way.
func (m *Machine) serve(now time.Duration, r *request, out *step.Output) {
	for ; r.next < r.end; r.next++ {
		if !m.limits.Allow(now, r.peer, payload.ChunkBytes) {
			r.retry = now + retryPause
			return
		}
		frame := m.frameOf(now, r.blob, r.next)
		if frame == nil {
			break
		}
		sendChunk(r.peer, frame, out)
	}
	r.retry = r.expires
	if r.next < r.end && m.findPull(r.blob) == nil {
		r.retry = min(r.retry, now+pollEvery)
	}
}

// frameOf returns the frame that carries a chunk, or nil if that is not here.
func (m *Machine) frameOf(now time.Duration, blob step.Blob, index int) []byte {
	if frame := m.recent.find(blob, index); frame != nil {
		return frame
	}
	if p := m.findPull(blob); p != nil && index >= p.have {
		return nil
	}
	chunk := m.store.ReadBlob(blob, int64(index)*payload.ChunkBytes, payload.ChunkBytes)
	if len(chunk) == 0 {
		return nil
	}
	frame := wire.Encode(&transferpb.Frame{Blob: blob[:], Index: uint32(index), Data: chunk})
	m.recent.add(now, chunkFrame{blob, index, frame})
	return frame
}

// forward passes the frame of a chunk that has just arrived to those who wait for it.
func (m *Machine) forward(blob step.Blob, index int, frame []byte, out *step.Output) {
	for _, r := range m.requests {
		if r.blob == blob && r.next == index && r.next < r.end {
			sendChunk(r.peer, frame, out)
			r.next++
		}
	}
}

func sendChunk(to member.ID, frame []byte, out *step.Output) {
	out.Early.Send(to, frame)
	out.Count("chunk_bytes_sent", len(frame))
}

func (m *Machine) retryRequests(now time.Duration, out *step.Output) {
	m.dropRequests(func(r *request) bool { return r.expires <= now })
	for _, r := range m.requests {
		if r.retry <= now {
			m.serve(now, r, out)
		}
	}
}

func (m *Machine) dropRequests(drop func(*request) bool) {
	m.requests = slices.DeleteFunc(m.requests, drop)
}
