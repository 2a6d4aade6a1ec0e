package transfer

import (
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// recentLife is how long the frames stay once nothing more is added.
const recentLife = time.Second

// recent holds the frames of the last chunks that passed through. Most requests
// come just behind them, and then cost neither a read nor a copy.
type recent struct {
	frames [window]chunkFrame
	next   int
	// expires is zero while there are none.
	expires time.Duration
}

type chunkFrame struct {
	blob  step.Blob
	index int
	data  []byte
}

func (r *recent) add(now time.Duration, frame chunkFrame) {
	r.frames[r.next], r.next, r.expires = frame, (r.next+1)%window, now+recentLife
}

// find returns a chunk's frame, or nil.
func (r *recent) find(blob step.Blob, index int) []byte {
	for i := range r.frames {
		if f := &r.frames[i]; f.index == index && f.blob == blob {
			return f.data
		}
	}
	return nil
}
