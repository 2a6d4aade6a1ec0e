package transfer

import (
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// recentLife is how long the chunks stay once nothing more is added.
const recentLife = time.Second

// chunk is one chunk of a blob. frame, if not nil, carries it whole.
type chunk struct {
	blob        step.Blob
	index       int
	data, frame []byte
}

// recent holds the last chunks that passed through. Most requests come just behind them,
// and then cost neither a read nor a copy.
type recent struct {
	chunks [rangeChunks]chunk
	next   int
	// expires is zero while there are none.
	expires time.Duration
}

func (r *recent) add(now time.Duration, c chunk) {
	r.chunks[r.next], r.next, r.expires = c, (r.next+1)%len(r.chunks), now+recentLife
}

// find returns a chunk, or nil.
func (r *recent) find(blob step.Blob, index int) *chunk {
	for i := range r.chunks {
		if c := &r.chunks[i]; c.index == index && c.blob == blob {
			return c
		}
	}
	return nil
}
