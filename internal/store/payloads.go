package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/peerd/peerd/internal/payload"
	"github.com/peerd/peerd/internal/step"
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

// Recheck is Copy to nowhere, from the chunk that was bad on.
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

// PayloadScrubber verifies the delivered payloads. It searches each part of the
// log only once, and remembers where they are.
type PayloadScrubber struct {
	Store *Store

	// cursors lists the entries up to searched that have a blob.
	cursors  []uint64
	searched uint64
}

// Pass tells found of each payload that is bad.
func (p *PayloadScrubber) Pass(pace Pace, found func(*BadPayloadError)) error {
	s := p.Store
	if err := p.search(pace); err != nil {
		return s.explain(err)
	}
	p.cursors = slices.DeleteFunc(p.cursors, func(cursor uint64) bool { return cursor <= s.trimmedCursor.Load() })
	for _, cursor := range p.cursors {
		entries, err := s.Read(cursor-1, 1)
		if err != nil {
			return err
		}
		if len(entries) == 0 || entries[0].Last() != cursor { // retention has just removed it
			continue
		}
		if _, manifest, _ := payload.Check(entries[0].Body); manifest != nil {
			err = s.Copy(pacedDiscard(pace), entries[0].Blob, manifest)
		}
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

// search reads on in the log, in short scans: an open iterator pins Pebble's files.
func (p *PayloadScrubber) search(pace Pace) error {
	const scanBytes = 256 << 10
	until, _ := p.Store.Durable()
	if some, err := p.Store.hasBlobs(); err != nil {
		return err
	} else if !some {
		p.searched = until
	}
	for p.searched < until {
		after, read := p.searched, 0
		err := p.Store.scanLog(after, until, func(e Entry) bool {
			if e.Blob != (step.Blob{}) {
				p.cursors = append(p.cursors, e.Last())
			}
			p.searched, read = e.Last(), read+entryOverhead+len(e.Body)+len(e.Proof)
			return read < scanBytes
		})
		if err = errors.Join(err, pace(read)); err != nil || p.searched == after {
			return err
		}
	}
	return nil
}

func (s *Store) hasBlobs() (some bool, err error) {
	last := slices.Concat([]byte(keyBlob), slices.Repeat([]byte{0xff}, len(step.Blob{})+1))
	err = s.scan([]byte(keyBlob), last, func(_, _ []byte) bool {
		some = true
		return false
	})
	return some, err
}

type pacedDiscard Pace

func (pace pacedDiscard) Write(p []byte) (int, error) { return len(p), pace(len(p)) }
