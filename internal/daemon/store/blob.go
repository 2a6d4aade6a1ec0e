package store

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/peerd/peerd/internal/core/payload"
	"github.com/peerd/peerd/internal/core/payload/bounds"
	"github.com/peerd/peerd/internal/core/step"
)

const blobDir = "payloads"

// A blob's owner is either a machine that keeps it, or the log entry that delivered it.
// A blob with no owner is removed at the next start, unless it is partial.
const (
	blobKept   = "k"
	blobLogged = "l"
)

var chunkBuffers = sync.Pool{New: func() any { return new([payload.ChunkBytes]byte) }}

func blobKey(blob step.Blob) []byte { return append([]byte(keyBlob), blob[:]...) }

func (s *Store) blobPath(blob step.Blob) string { return s.fs.PathJoin(s.dir, blobDir, blob.String()) }

func (s *Store) changeFile(c step.BlobChange) error {
	switch c.Op {
	case step.BlobWrite:
		s.leftovers.claim(c.Blob)
		return s.writeChunk(c)
	case step.BlobRename:
		return s.renameBlob(c.Blob, c.To)
	}
	return nil
}

// renameBlob fails the step if an upload has been deleted. No other member has that
// payload, so it must not be acknowledged. The database is sound, and stays.
func (s *Store) renameBlob(from, to step.Blob) error {
	err := s.writing.closed(func() error { return s.fs.Rename(s.blobPath(from), s.blobPath(to)) })
	if from.IsPartial() {
		return ignoreMissing(err) // the scrubber has it fetched again
	}
	if errors.Is(err, fs.ErrNotExist) {
		return explainedError{fmt.Errorf("%s was deleted before it could be broadcast; %w", s.blobPath(from), ErrDamaged)}
	}
	return err
}

// createBlob opens a blob's file for writing, even if its directory has been deleted.
func (s *Store) createBlob(blob step.Blob) (vfs.File, error) {
	file, err := s.fs.OpenReadWrite(s.blobPath(blob), vfs.WriteCategoryUnspecified)
	for try := 0; try < 10 && errors.Is(err, fs.ErrNotExist); try++ { // the deletion may still be going on
		if err = errors.Join(s.fs.MkdirAll(s.fs.PathJoin(s.dir, blobDir), 0o700), syncDir(s.fs, s.dir)); err == nil {
			file, err = s.fs.OpenReadWrite(s.blobPath(blob), vfs.WriteCategoryUnspecified)
		}
	}
	return file, err
}

// Flush puts a blob's bytes and name on disk. A blob that has been dropped in the
// meantime is no error.
func (s *Store) Flush(blob step.Blob) error {
	if !s.options.Sync {
		return nil
	}
	file, err := s.fs.Open(s.blobPath(blob))
	if err != nil {
		return s.explain(ignoreMissing(err))
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return s.explain(err)
	}
	return s.explain(ignoreMissing(syncDir(s.fs, s.fs.PathJoin(s.dir, blobDir))))
}

// flushKept makes blobs durable before the commit that refers to them can be.
func (s *Store) flushKept(out *step.Output) (err error) {
	for _, c := range out.Blobs {
		if c.Op == step.BlobKeep {
			err = errors.Join(err, s.Flush(c.Blob))
		}
	}
	for i := range out.Deliveries {
		if blob := out.Deliveries[i].Blob; blob != (step.Blob{}) {
			err = errors.Join(err, s.Flush(blob))
		}
	}
	return err
}

// changeOwners records who owns which blob, and returns the kept ones to remove.
func (s *Store) changeOwners(batch *pebble.Batch, out *step.Output) (dropped []step.Blob, err error) {
	logged := map[step.Blob]bool{}
	for i := range out.Deliveries {
		if blob := out.Deliveries[i].Blob; blob != (step.Blob{}) {
			logged[blob] = true
			_ = batch.Set(blobKey(blob), []byte(blobLogged), nil)
		}
	}
	for _, c := range out.Blobs {
		if c.Op != step.BlobKeep && c.Op != step.BlobDrop || logged[c.Blob] {
			continue
		}
		owner, _, err := s.get(blobKey(c.Blob))
		switch {
		case err != nil || string(owner) == blobLogged:
		case c.Op == step.BlobKeep:
			_ = batch.Set(blobKey(c.Blob), []byte(blobKept), nil)
		case owner == nil:
			err = s.Discard(c.Blob)
		default:
			_ = batch.Delete(blobKey(c.Blob), nil)
			dropped = append(dropped, c.Blob)
		}
		if err != nil {
			return nil, err
		}
	}
	return dropped, nil
}

// Discard removes the file of a blob that nothing owns.
func (s *Store) Discard(blob step.Blob) error {
	return ignoreMissing(s.writing.closed(func() error { return s.fs.Remove(s.blobPath(blob)) }))
}

func (s *Store) removeOrphans() error {
	names, err := s.fs.List(s.fs.PathJoin(s.dir, blobDir))
	var partial []step.Blob
	for _, name := range names {
		raw, notHex := hex.DecodeString(name)
		if notHex != nil || len(raw) != len(step.Blob{}) {
			continue
		}
		if step.Blob(raw).IsPartial() {
			partial = append(partial, step.Blob(raw))
			continue
		}
		_, owned, getErr := s.get(blobKey(step.Blob(raw)))
		if err = errors.Join(err, getErr); !owned && getErr == nil {
			err = errors.Join(err, s.Discard(step.Blob(raw)))
		}
	}
	return errors.Join(err, s.keepLeftovers(partial))
}

// Upload streams a payload into a new blob, and describes it in manifest.
func (s *Store) Upload(r io.Reader, manifest *payload.Manifest) (blob step.Blob, err error) {
	_, _ = rand.Read(blob[:])
	file, err := s.createBlob(blob)
	if err != nil {
		return step.Blob{}, s.explain(err)
	}
	if err = errors.Join(s.copyChunks(file, r, manifest), s.explain(file.Close())); err == nil {
		err = s.Flush(blob)
	}
	if err != nil {
		return step.Blob{}, errors.Join(err, s.Discard(blob))
	}
	return blob, nil
}

func (s *Store) copyChunks(file io.Writer, r io.Reader, manifest *payload.Manifest) error {
	buffer := chunkBuffers.Get().(*[payload.ChunkBytes]byte)
	defer chunkBuffers.Put(buffer)
	chunk := buffer[:]
	for {
		// Not io.ReadFull, which cannot tell a short last chunk from a broken upload.
		n, readErr := 0, error(nil)
		for n < len(chunk) && readErr == nil {
			var more int
			more, readErr = r.Read(chunk[n:])
			n += more
		}
		if readErr != nil && !errors.Is(readErr, io.EOF) {
			return fmt.Errorf("reading the payload: %w", readErr)
		}
		if manifest.Size+int64(n) > payload.MaxBytes {
			return bounds.ErrTooLarge
		}
		if n > 0 {
			manifest.Add(chunk[:n])
			if _, err := file.Write(chunk[:n]); err != nil {
				return s.explain(err)
			}
		}
		if readErr != nil {
			return nil
		}
	}
}

// openBlob is the blob that was written last. Its file stays open, because the next chunk
// most likely belongs to the same blob.
type openBlob struct {
	mu   sync.Mutex
	blob step.Blob
	file vfs.File
}

func (s *Store) writeChunk(c step.BlobChange) (err error) {
	o := &s.writing
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file == nil || o.blob != c.Blob {
		if err := o.close(); err != nil {
			return err
		}
		file, err := s.createBlob(c.Blob)
		if err != nil {
			return err
		}
		o.blob, o.file = c.Blob, file
	}
	_, err = o.file.WriteAt(c.Data, c.Offset)
	return err
}

// closed closes the open file, and runs work before another can be opened. So work may
// rename or remove any blob.
func (o *openBlob) closed(work func() error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err := o.close(); err != nil {
		return err
	}
	return work()
}

func (o *openBlob) close() error {
	file := o.file
	if o.file = nil; file == nil {
		return nil
	}
	return file.Close()
}
