package store

import (
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/peerd/peerd/internal/core/step"
	"github.com/peerd/peerd/internal/core/wire"
	"github.com/peerd/peerd/internal/core/wire/storepb"
)

// entriesPerTrim is how many entries one commit deletes. It deletes more only so as not to
// part a Joined entry from the one before it.
const entriesPerTrim = 8192

// Usage says how much of the log is held.
type Usage struct {
	// Trimmed is the last cursor that retention has removed, and Last the newest.
	Trimmed, Last uint64
	Bytes         uint64
}

// Usage describes the log now.
func (s *Store) Usage() Usage {
	last, _ := s.Durable()
	return Usage{s.trimmedCursor.Load(), last, s.heldBytes.Load()}
}

// setBounds is called with s.mu held.
func (s *Store) setBounds(trimmed, end logOffset) {
	s.trimmed, s.end = trimmed, end
	s.trimmedCursor.Store(trimmed.cursor)
	s.heldBytes.Store(end.bytes - trimmed.bytes)
}

// LastRemoved is the cursor of the last message or gap that retention has removed.
// A reader that has got so far has missed nothing.
func (s *Store) LastRemoved() uint64 { return s.lastRemoved.Load() }

// Trim removes the oldest entries until the rest are at most maxAge old and
// maxBytes large, and the oldest is not Joined. Only one call may run at a time.
func (s *Store) Trim(maxAge time.Duration, maxBytes uint64) error {
	if time.Since(s.opened) > leftoverLife {
		if err := s.dropLeftovers(0); err != nil {
			return s.explain(err)
		}
	}
	for {
		removed, err := s.trimSome(maxAge, maxBytes)
		if err != nil || removed < entriesPerTrim {
			return s.explain(err)
		}
	}
}

// removal gathers the deletions of one commit.
type removal struct {
	batch   *pebble.Batch
	blobs   []step.Blob
	entries int
	// trimmed and lastRemoved replace the store's fields of those names at the commit.
	trimmed     logOffset
	lastRemoved uint64
}

func (r *removal) add(e *Entry) {
	if e.Lost == 0 {
		_ = r.batch.Delete(indexKey(e.Stream, e.Seq), nil)
	}
	if len(e.bodyKey) > 0 {
		_ = r.batch.Delete(e.bodyKey, nil)
	}
	if e.Blob != (step.Blob{}) {
		_ = r.batch.Delete(blobKey(e.Blob), nil)
		_ = r.batch.Delete(largeKey(e.Last()), nil)
		r.blobs = append(r.blobs, e.Blob)
	}
	if !e.Silent() {
		r.lastRemoved = e.Last()
	}
	r.trimmed = e.end
	r.entries++
}

func (s *Store) trimSome(maxAge time.Duration, maxBytes uint64) (removed int, err error) {
	until, _ := s.Durable()
	s.mu.Lock()
	from, end := s.trimmed, s.end
	s.mu.Unlock()
	now := s.uptime()
	within := func(m logOffset) bool { return end.bytes-m.bytes <= maxBytes && now-m.uptime <= maxAge }
	// Entries are no older than the last one trimmed. The running time is still
	// saved now and then, or a member that restarts often would never age.
	if from.cursor == end.cursor || s.oldestStays && within(from) && now-end.uptime < time.Minute {
		return 0, nil
	}
	r := removal{batch: s.db.NewBatch(), trimmed: from, lastRemoved: s.LastRemoved()}
	defer func() { _ = r.batch.Close() }()
	s.oldestStays = false
	err = s.scanLog(from.cursor, until, func(e Entry) bool {
		if !e.Joined && (r.entries >= entriesPerTrim || within(logOffset{bytes: r.trimmed.bytes, uptime: e.end.uptime})) {
			r.trimmed.uptime, s.oldestStays = e.end.uptime, true
			return false
		}
		r.add(&e)
		return true
	})
	if err != nil {
		return 0, err
	}
	if r.entries > 0 {
		_ = r.batch.DeleteRange(logKey(from.cursor+1), logKey(r.trimmed.cursor+1), nil)
	}
	return r.entries, s.commitRemoval(&r)
}

func (s *Store) commitRemoval(r *removal) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end.uptime = s.uptime()
	s.lastRemoved.Store(r.lastRemoved)
	s.setBounds(r.trimmed, s.end)
	bounds := &storepb.Bounds{Trimmed: r.trimmed.encode(), End: s.end.encode(), Silent: r.trimmed.cursor - r.lastRemoved}
	_ = r.batch.Set([]byte(keyBounds), wire.Encode(bounds), nil)
	return s.commitAndRemove(r.batch, r.blobs)
}

// commitAndRemove removes blobs only once it is on disk that nothing needs them.
func (s *Store) commitAndRemove(batch *pebble.Batch, blobs []step.Blob) error {
	if err := s.commit(batch); err != nil || len(blobs) == 0 {
		return err
	}
	if err := s.syncCommits(); err != nil {
		return err
	}
	for _, blob := range blobs {
		if err := s.Discard(blob); err != nil {
			return err
		}
	}
	return nil
}
