package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/step"
)

// BadPayloadError says that a blob's file is damaged, cut short or missing. That
// is no fault if retention has removed the blob: see Holds.
type BadPayloadError struct {
	Blob     step.Blob
	Manifest *payload.Manifest

	path, how string
	// chunk is the first that is bad.
	chunk int
}

func (e *BadPayloadError) Error() string { return e.path + " is damaged: " + e.how }

// Copy writes a delivered blob to w, checking each chunk first. It stops at a bad
// one with a *BadPayloadError. It does not use the database, so it may outlast Close.
func (s *Store) Copy(w io.Writer, blob step.Blob, manifest *payload.Manifest) error {
	return s.copyFrom(w, blob, manifest, 0)
}

// Recheck verifies a damaged blob again, from the chunk that was bad to the end.
func (s *Store) Recheck(bad *BadPayloadError) error {
	return s.copyFrom(io.Discard, bad.Blob, bad.Manifest, bad.chunk)
}

func (s *Store) copyFrom(w io.Writer, blob step.Blob, manifest *payload.Manifest, first int) error {
	path := s.blobPath(blob)
	bad := func(chunk int, how string) error {
		// The chunks that mend it must not go to a file that is open but deleted.
		_ = s.writing.closed(func() error { return nil })
		return &BadPayloadError{blob, manifest, path, how, chunk}
	}
	file, err := s.fs.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return bad(0, "it is missing")
	} else if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	buffer := chunkBuffers.Get().(*[payload.ChunkBytes]byte)
	defer chunkBuffers.Put(buffer)
	for i := first; i < manifest.Chunks(); i++ {
		offset := int64(i) * payload.ChunkBytes
		chunk := buffer[:min(payload.ChunkBytes, manifest.Size-offset)]
		n, err := file.ReadAt(chunk, offset)
		if refusedBySystem(err) && !unreadable(err) {
			return err
		}
		if !manifest.Verify(i, chunk[:n]) {
			return bad(i, fmt.Sprintf("the chunk at byte %d does not match its hash", offset))
		}
		if _, err := w.Write(chunk); err != nil {
			return err
		}
	}
	return nil
}

// Holds reports whether a blob belongs to an entry that the log still holds.
func (s *Store) Holds(blob step.Blob) (bool, error) {
	owner, _, err := s.get(blobKey(blob))
	return string(owner) == blobLogged, s.explain(err)
}

// largeKey is the key whose presence says that the entry which ends at cursor has a blob.
func largeKey(cursor uint64) []byte { return append([]byte(keyLarge), number(cursor)...) }

// ScrubPayloads verifies the payloads delivered so far, and tells found of each that is bad.
func (s *Store) ScrubPayloads(pace Pace, found func(*BadPayloadError)) error {
	until, _ := s.Durable()
	var cursors []uint64
	if err := s.scan(largeKey(0), largeKey(until+1), func(key, _ []byte) bool {
		cursors = append(cursors, numberIn(key[len(keyLarge):]))
		return true
	}); err != nil {
		return s.explain(err)
	}
	for _, cursor := range cursors {
		err := s.scrubPayload(cursor, pace)
		if bad, ok := errors.AsType[*BadPayloadError](err); ok {
			found(bad)
			err = pace(0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) scrubPayload(cursor uint64, pace Pace) error {
	entries, err := s.Read(cursor-1, 1)
	if err != nil || len(entries) == 0 || entries[0].Last() != cursor { // retention may have just removed it
		return err
	}
	if _, manifest, _ := payload.Check(entries[0].Body); manifest != nil {
		return s.Copy(pacedDiscard(pace), entries[0].Blob, manifest)
	}
	return nil
}

// listOldPayloads adds the largeKeys that a log from before format 3 lacks.
func (s *Store) listOldPayloads(batch *pebble.Batch) error {
	afterBlobs := slices.Concat([]byte(keyBlob), slices.Repeat([]byte{0xff}, len(step.Blob{})+1))
	if _, hasBlobs, err := s.first([]byte(keyBlob), afterBlobs); !hasBlobs {
		return err
	}
	return s.scanLog(s.trimmed.cursor, s.end.cursor, func(e Entry) bool {
		if e.Blob != (step.Blob{}) {
			_ = batch.Set(largeKey(e.Last()), nil, nil)
		}
		return true
	})
}

type pacedDiscard Pace

func (pace pacedDiscard) Write(p []byte) (int, error) { return len(p), pace(len(p)) }
