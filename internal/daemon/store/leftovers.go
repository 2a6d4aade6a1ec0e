package store

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/peerd/peerd/internal/core/step"
)

// The newest maxLeftovers partial blobs outlive a restart, for leftoverLife.
const (
	maxLeftovers = 16
	leftoverLife = 10 * time.Minute
)

// leftovers are the partial blobs of an earlier run whose transfers have not resumed yet.
type leftovers struct {
	mu    sync.Mutex
	blobs []step.Blob
}

// claim notes that a blob is being written again.
func (l *leftovers) claim(blob step.Blob) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.blobs = slices.DeleteFunc(l.blobs, func(other step.Blob) bool { return other == blob })
}

// keepLeftovers takes the partial blobs that Open has found.
func (s *Store) keepLeftovers(blobs []step.Blob) error {
	written := map[step.Blob]time.Time{}
	for _, blob := range blobs {
		if info, err := s.fs.Stat(s.blobPath(blob)); err == nil {
			written[blob] = info.ModTime()
		}
	}
	slices.SortFunc(blobs, func(a, b step.Blob) int { return written[b].Compare(written[a]) })
	s.leftovers.blobs = blobs
	return s.dropLeftovers(maxLeftovers)
}

// dropLeftovers removes all but the newest few.
func (s *Store) dropLeftovers(keep int) (err error) {
	l := &s.leftovers
	l.mu.Lock()
	defer l.mu.Unlock()
	for ; len(l.blobs) > keep; l.blobs = l.blobs[:len(l.blobs)-1] {
		err = errors.Join(err, s.Discard(l.blobs[len(l.blobs)-1]))
	}
	return err
}
