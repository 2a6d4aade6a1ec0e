package store

import (
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/peerd/peerd/internal/step"
	"github.com/peerd/peerd/internal/wire"
	"github.com/peerd/peerd/internal/wire/storepb"
)

// entriesPerTrim bounds one commit of deletions.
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
func (s *Store) setBounds(trimmed, end mark) {
	s.trimmed, s.end = trimmed, end
	s.trimmedCursor.Store(trimmed.cursor)
	s.heldBytes.Store(end.bytes - trimmed.bytes)
}

// Trim removes the oldest entries until the rest are at most maxAge old and
// maxBytes large. Only one call may run at a time.
func (s *Store) Trim(maxAge time.Duration, maxBytes uint64) error {
	for {
		removed, err := s.trimSome(maxAge, maxBytes)
		if err != nil || removed < entriesPerTrim {
			return s.explain(err)
		}
	}
}

func (s *Store) trimSome(maxAge time.Duration, maxBytes uint64) (removed int, err error) {
	until, _ := s.Durable()
	s.mu.Lock()
	from, end := s.trimmed, s.end
	s.mu.Unlock()
	now := s.uptime()
	within := func(m mark) bool { return end.bytes-m.bytes <= maxBytes && now-m.uptime <= maxAge }
	// Entries are no older than the last one trimmed. The running time is still
	// saved now and then, or a member that restarts often would never age.
	if within(from) && (from.cursor == end.cursor || now-end.uptime < time.Minute) {
		return 0, nil
	}
	batch := s.db.NewBatch()
	defer func() { _ = batch.Close() }()
	trimmed := from
	var blobs []step.Blob
	err = s.scanLog(from.cursor, until, func(e Entry) bool {
		if within(mark{bytes: trimmed.bytes, uptime: e.end.uptime}) {
			trimmed.uptime = e.end.uptime
			return false
		}
		if e.Lost == 0 {
			_ = batch.Delete(indexKey(e.Stream, e.Seq), nil)
		}
		if len(e.apart) > 0 {
			_ = batch.Delete(e.apart, nil)
		}
		if e.Blob != (step.Blob{}) {
			_ = batch.Delete(blobKey(e.Blob), nil)
			blobs = append(blobs, e.Blob)
		}
		trimmed = e.end
		removed++
		return removed < entriesPerTrim
	})
	if err != nil || from.cursor == end.cursor {
		return 0, err
	}
	if removed > 0 {
		_ = batch.DeleteRange(logKey(from.cursor+1), logKey(trimmed.cursor+1), nil)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end.uptime = s.uptime()
	s.setBounds(trimmed, s.end)
	_ = batch.Set([]byte(keyBounds), wire.Encode(&storepb.Bounds{Trimmed: trimmed.encode(), End: s.end.encode()}), nil)
	return removed, s.commitAndRemove(batch, blobs)
}

// commitAndRemove removes blobs only once it is on disk that nothing needs them.
func (s *Store) commitAndRemove(batch *pebble.Batch, blobs []step.Blob) error {
	if len(blobs) == 0 {
		return batch.Commit(pebble.NoSync)
	}
	if err := batch.Commit(pebble.Sync); err != nil {
		return err
	}
	for _, blob := range blobs {
		if err := s.Discard(blob); err != nil {
			return err
		}
	}
	return nil
}
