package probe

import (
	"maps"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

const (
	// Transfer does not say when a fetch ends, so its last note holds for fetchLife.
	fetchLife  = 3 * time.Second
	maxFetches = 1024
)

// batch names a batch.
type batch struct {
	stream step.Stream
	seq    uint64
}

// fetch is Transfer's last note about a batch.
type fetch struct {
	step.Fetching
	expires time.Duration
}

// fetches holds how far the large payloads that this member is fetching have got.
type fetches map[batch]fetch

func (f fetches) note(now time.Duration, note step.Fetching) {
	key := batch{note.Stream, note.Seq}
	if _, known := f[key]; !known {
		maps.DeleteFunc(f, func(_ batch, old fetch) bool { return old.expires <= now })
		if len(f) >= maxFetches {
			return
		}
	}
	f[key] = fetch{note, now + fetchLife}
}
